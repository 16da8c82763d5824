from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import Code, ConfigError, Decoder, Encoder, parse_code
from midaslink.fec.code import FixedCode
from midaslink.fec.families.base import Promise
from midaslink.fec.verify import verify

RATES = {
    "midas:N=2,B=9,T=12": "12/23",
    "midas:N=4,B=30,T=50": "50/83",
    "midas:N=8,B=31,T=40": "40/79",
    "midas:N=4,B=24,T=40": "40/67",
    "midas:N=2,B=3,T=4": "4/9",
    "midas:N=2,B=3,T=5,split=2": "10/19",
    "midas:N=1,B=11,T=12": "12/23",
    "midas:N=2,B=3,T=12,W=5": "4/9",
    "ms:B=11,T=12": "12/23",
    "ms:B=44,T=4,M=20": "80/124",
    "smds:k=12,n=23,T=12": "12/23",
    "smds:k=9,n=14,T=4,M=20": "9/14",
    "reshaped:M=2,B=3,T=3": "7/10",
    "reshaped:M=20,B=50,T=4": "9/14",
    "reshaped:M=20,B=50,T=9,W=100": "9/14",
    "reshaped:M=40,B=58,T=2": "51/80",
    "reshaped:M=20,B=45,T=5": "5/7",
    "reshaped:M=4,B=6,T=1": "1/2",
    "reshaped:M=4,B=7,T=1": "1/4",
    "reshaped:M=40,B=53,T=2,N=5": "40/63",
    "midas-mds:N=2,B=3,T=4": "4/9",
    "midas-mds:N=2,B=3,T=5": "10/19",
    "ms-mds:B=11,T=12": "12/23",
    "erlc:k=12,n=23,T=12,delta=10": "12/23",
    "optimal:N=2,B=10,T=12": "11/21",
    "rs:k=7,n=13": "7/13",
    "none": "1",
}


@pytest.mark.parametrize(("spec", "rate"), RATES.items())
def test_rates_and_round_trip(spec, rate):
    code = parse_code(spec)
    assert code.rate == Fraction(rate)
    assert str(code) == spec


def test_order_spaces_and_defaults_do_not_matter():
    assert parse_code(" MiDAS: T=12, B=9, N=2, M=1,") == parse_code("midas:N=2,B=9,T=12")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("", "no such family"),
        ("reshape:M=2", "as in reshaped:M=20"),
        ("midas", "is missing"),
        ("midas:N=2,B=9,T", "needs a value"),
        ("midas:N=2,B=9,T=12,Q=1", "'Q' is not one of its parameters"),
        ("midas:N=2,N=3,B=9,T=12", "given twice"),
        ("midas:N=2,B=-9,T=12", "whole number"),
        ("midas:N=2,B=13,T=12", "lower B to 12 or raise T to 13"),
        ("midas:N=10,B=9,T=12", "N must be from 1 to B"),
        ("ms:B=5,T=12,W=5", "W must be greater than B"),
        ("reshaped:M=4,B=12,T=2", "lower B to 11"),
        ("reshaped:M=4,B=6,T=1,N=2", "needs T greater"),
        ("smds:k=3,n=3,T=2", "less than n"),
        ("midas:N=2,B=9,T=999999", "limit of 8,192"),
        ("smds:k=1,n=999999,T=100", "limit of 8,388,608"),
        ("reshaped:M=999,B=9,T=2", "limit of 255"),
        ("erlc:k=12,n=23,T=12,delta=3", "delta must be from 7"),
        ("rs:k=200,n=300", "limited to 256"),
        ("elastic:deadline=10ms,burst=0,jitter=5ms", "leaves no time for repairs"),
        ("elastic:max_overhead=0.8", "'0.8' needs a % sign"),
        ("elastic:burst=20ms,loss=0.01", "'0.01' needs a % sign"),
        ("none:M=0", "M must be"),
        ("none:" + " " * 300, "200 characters"),
    ],
)
def test_a_bad_spec_names_its_cause(spec, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_code(spec)


@given(
    st.sampled_from(["midas", "ms", "reshaped", "smds", "none"]),
    st.dictionaries(st.sampled_from([*"NBTMWkn", "split"]), st.integers(0, 5), min_size=1),
)
def test_any_parameters_give_a_code_or_a_config_error(name, values):
    keys = {"midas": "NBTMW", "ms": "BTMW", "reshaped": "NBTMW", "smds": "knTM", "none": "M"}[name]
    values = {"N": 1, "B": 2, "T": 3, "k": 1, "n": 2} | values
    spec = f"{name}:" + ",".join(f"{key}={values[key]}" for key in keys if key in values)
    try:
        code = parse_code(spec)
    except ConfigError:
        return
    assert parse_code(str(code)) == code


def test_a_seed_that_fails_is_passed_over():
    codes = [parse_code(f"reshaped:M=20,B={burst},T=4") for burst in range(41, 80)]
    fussy = next(code for code in codes if code.seed)
    assert FixedCode(fussy.family, 0).verification is None
    assert fussy.verification.bursts == 20


@pytest.mark.parametrize("promise", [Promise(2, 10), Promise(4, 9)])
def test_the_verifier_rejects_a_promise_that_is_too_large(promise):
    assert verify(parse_code("midas:N=2,B=9,T=12").layout, promise) is None


def test_a_sampled_check_says_so():
    assert parse_code("midas:N=2,B=9,T=12").verification.exhaustive
    assert not parse_code("midas:N=4,B=30,T=50").verification.exhaustive


def test_every_code_has_the_public_members():
    fixed, elastic = parse_code("ms:B=2,T=3"), parse_code("elastic")
    assert isinstance(fixed, Code)
    assert isinstance(elastic, Code)
    assert (fixed.delay, elastic.delay) == (3, None)


@pytest.mark.parametrize("take", [parse_code, Encoder, Decoder])
@pytest.mark.parametrize("code", [None, 5, b"none", ["none"]])
def test_what_is_no_spec_is_named_by_its_type(take, code):
    with pytest.raises(ConfigError, match=f"a code is a spec .* not {type(code).__name__}"):
        take(code)
