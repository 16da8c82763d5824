"""The report that each end sends, with its greeting and the counts of its channels."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.statistics.counters import Totals
from midaslink.transport.connection.wire.messages import MAX_CHANNELS
from midaslink.transport.connection.wire.packets import BadPacketError, Flags
from midaslink.transport.connection.wire.report import Report


@given(st.binary(max_size=40), st.lists(st.integers(0, 2**40), max_size=MAX_CHANNELS - 1))
def test_a_report_keeps_its_extension_and_notices_a_cut(greeting, further):
    report = Report(Flags.ACKS, 1, 0.5, Totals(sent=2**50), greeting, tuple(further))
    assert Report.unpack(report.pack() + b"later")[1:] == report[1:]
    with pytest.raises(BadPacketError):
        Report.unpack(report.pack()[:-1])
