import pytest

from midaslink.fec import ConfigError
from midaslink.transport.protocol.terms import Terms


def test_an_elastic_spec_without_a_deadline_takes_the_sessions():
    terms = Terms.choose("elastic:burst=300ms", deadline=0.5)
    assert (str(terms.code), terms.deadline) == ("elastic:deadline=500ms,burst=300ms", 0.5)
    with pytest.raises(ConfigError, match="a deadline of its own"):
        Terms.choose("elastic:deadline=100ms", deadline=0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"code": 5}, "a code is a spec .* not int"),
        ({"deadline": "100ms"}, "deadline must be a number.*seconds"),
        ({"code": "none", "interval": "10ms"}, "interval must be a number.*seconds"),
        ({"max_overhead": "50%"}, "max_overhead must be a number.*fractions"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(arguments, cause):
    with pytest.raises(ConfigError, match=cause):
        Terms.choose(**arguments)
