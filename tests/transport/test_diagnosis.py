"""The format of a diagnosis."""

from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.statistics.causes import Cause, Finding, Findings, Interval
from midaslink.transport.connection.statistics.counters import Totals
from midaslink.transport.connection.wire.messages import MAX_CHANNELS
from midaslink.transport.connection.wire.packets import Flags
from midaslink.transport.connection.wire.report import Diagnosis, Report

from support.golden import golden

WORST = Diagnosis(
    Findings({cause: Finding(2**40 + cause, 0.25 * cause) for cause in Cause}, 0.2),
    {
        cause: [Interval(-n - 0.5, -n, 0.125) for n in range(6)]
        for cause in (Cause.NARROW, Cause.SENDER)
    },
)


def test_the_longest_diagnosis_is_pinned_and_fits_the_smallest_packet():
    report = Report(Flags.EXTENDED, 1, 0, Totals(), b"", (0,) * (MAX_CHANNELS - 1), WORST)
    assert Report.unpack(body := report.pack()) == report
    assert len(body) <= 576 - 100
    assert body.hex() == golden("diagnosis-v1", body.hex())


@given(st.binary(max_size=300))
def test_any_bytes_are_a_diagnosis_that_can_be_told_again(data):
    told = Diagnosis.unpack(data)
    assert Diagnosis.unpack(told.pack())[1] == told.intervals
