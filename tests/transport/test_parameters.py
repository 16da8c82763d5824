import pytest

from midaslink.fec import ConfigError
from midaslink.transport.connection.parameters import Parameters


def test_an_elastic_spec_without_a_deadline_takes_the_sessions():
    terms = Parameters.choose("elastic:burst=300ms", deadline=0.5)
    assert (str(terms.code), terms.deadline) == ("elastic:deadline=500ms,burst=300ms", 0.5)
    with pytest.raises(ConfigError, match="a deadline of its own"):
        Parameters.choose("elastic:deadline=100ms", deadline=0.5)


@pytest.mark.parametrize("options", [{"deadline": 0.2}, {"burst": 0.02}, {"max_overhead": 0.5}])
def test_spelling_out_the_default_code_changes_nothing(options):
    terms = Parameters.choose(**options)
    for code in ("elastic", str(terms.code), terms.code):
        assert Parameters.choose(code, **options) == terms


@pytest.mark.parametrize(
    ("code", "options", "cause"),
    [
        ("elastic:burst=30ms", {"burst": 0.02}, "a burst of its own, 30ms"),
        ("elastic:burst=auto", {"burst": 0}, "a burst of its own, auto"),
        ("elastic:max_overhead=30%", {"max_overhead": 0.5}, "of its own, 30%"),
        ("elastic:burst=30ms", {"max_overhead": 0.5}, "goes with an automatic burst"),
        ("none", {"burst": 0.02}, "exclude each other"),
    ],
)
def test_an_option_that_contradicts_the_code_is_refused(code, options, cause):
    with pytest.raises(ConfigError, match=cause):
        Parameters.choose(code, **options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"code": 5}, "a code is a spec .* not int"),
        ({"deadline": "100ms"}, "deadline must be a number.*seconds"),
        ({"code": "none", "interval": "10ms"}, "interval must be a number.*seconds"),
        ({"code": "elastic", "burst": "70ms"}, "burst must be a number.*auto"),
        ({"max_overhead": "50%"}, "max_overhead must be a number.*fractions"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(arguments, cause):
    with pytest.raises(ConfigError, match=cause):
        Parameters.choose(**arguments)
