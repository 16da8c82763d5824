"""The end of a report: why the peer's messages missed, and what may have harmed this end's."""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from midaslink.fec.wrap import MASK

from ..stats.causes import Cause, Finding, Findings
from ..stats.spells import Spell

MAX_SPELLS = 16

_HEAD = struct.Struct(">BBH")  # how many findings and spells, the share of packets lost
_FINDING, _SPELL = struct.Struct(">BQI"), struct.Struct(">BIII")
_WHOLE = 0xFFFF
_KNOWN = frozenset(Cause)


class Diagnosis(NamedTuple):
    findings: Findings = Findings()
    spells: Mapping[Cause, Sequence[Spell]] = {}
    """Their times are counted from the report's, so they are zero or less."""

    def pack(self) -> bytes:
        """Nothing, while nothing is wrong."""
        found = [
            _FINDING.pack(cause, missed, _microseconds(figure))
            for cause, (missed, figure) in self.findings.by_cause.items()
        ]
        told = [
            _SPELL.pack(cause, *map(_microseconds, (-since, -until, figure)))
            for cause, spells in self.spells.items()
            for since, until, figure in spells
        ]
        head = _HEAD.pack(len(found), len(told), round(self.findings.loss * _WHOLE))
        return b"".join((head, *found, *told)) if found or told else b""

    @classmethod
    def unpack(cls, data: bytes) -> "Diagnosis":
        """What is cut short says nothing, and causes that are not known here are left out."""
        findings, spells, loss = _HEAD.unpack_from(data.ljust(_HEAD.size, b"\0"))
        middle = _HEAD.size + findings * _FINDING.size
        if len(data) < middle + spells * _SPELL.size:
            return cls()
        found, told = {}, dict[Cause, list[Spell]]()
        for place in range(findings):
            cause, missed, figure = _FINDING.unpack_from(data, _HEAD.size + place * _FINDING.size)
            if cause in _KNOWN:
                found[Cause(cause)] = Finding(missed, figure / 1e6)
        for place in range(min(spells, MAX_SPELLS)):
            cause, since, until, figure = _SPELL.unpack_from(data, middle + place * _SPELL.size)
            if cause in _KNOWN:
                spell = Spell(-since / 1e6, -until / 1e6, figure / 1e6)
                told.setdefault(Cause(cause), []).append(spell)
        return cls(Findings(found, loss / _WHOLE), told)


def shifted(spells: Mapping[Cause, Sequence[Spell]], by: float) -> dict[Cause, list[Spell]]:
    return {
        cause: [Spell(since + by, until + by, figure) for since, until, figure in each]
        for cause, each in spells.items()
    }


def _microseconds(seconds: float) -> int:
    return round(min(max(seconds * 1e6, 0), MASK))
