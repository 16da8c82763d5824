"""An experiment file that is not Unicode does not say which code page it is in."""

import logging
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from midaslink.fec import ConfigError

_PAGES = {
    **{f"cp{number}": f"Windows-{number}" for number in (1250, 1251, 1253, 1254, 1255, 1256, 1257)},
    "cp866": "code page 866",
    "cp850": "code page 850",
    "cp874": "Windows-874",
    "koi8_r": "KOI8-R",
    "cp932": "Shift JIS",
    "gb18030": "GBK",
    "cp949": "EUC-KR",
    "cp950": "Big5",
}
# Western words have accents among plain letters. Other scripts come out as accents alone.
_NOT_WESTERN = re.compile(
    r"\ufffd|(?<![A-Za-zÀ-ÿ])[À-ÖØ-öø-ÿ]{3,}(?![A-Za-zÀ-ÿ])|[¡-¿][¡-ÿ]{4}[À-ÿ]|[À-ÿ][¡-ÿ]{5}"
)

log = logging.getLogger("midaslink")


def check_code_page(text: str, data: bytes, path: Path) -> None:
    """`text` is `data` read as Windows-1252. Refuses that or warns, unless only comments differ."""
    try:
        strings = [each for each in _strings(tomllib.loads(text)) if not each.isascii()]
    except tomllib.TOMLDecodeError as error:  # in Shift JIS half a letter may be a backslash
        raise ConfigError(f"{error}; also, {_not_unicode(data)}") from None
    written = {each for each in text if not each.isascii()}  # and not spelt as an escape
    doubtful = [each for each in strings if not written.isdisjoint(each)]
    if any(map(_was_utf8, doubtful)):
        line = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise ConfigError(
            f"line {line} has a byte that is not UTF-8, unlike the rest; type it again"
        )
    if any(map(_NOT_WESTERN.search, doubtful)):
        raise ConfigError(_not_unicode(data))
    if doubtful:
        log.warning(
            "%s is not UTF-8, so it was read as Windows-1252; if %r is wrong, save it as UTF-8",
            path,
            doubtful[0],
        )


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _strings(each)


def _was_utf8(string: str) -> bool:
    """Whether most of what is not ASCII in it makes sense as UTF-8."""
    again = string.encode("cp1252", "ignore").decode("utf-8", "replace")
    return sum(not each.isascii() for each in again) > 2 * again.count("\ufffd")


def _not_unicode(data: bytes) -> str:
    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb"""["'#\r\n]""", data) if not word.isascii())
    guess = from_bytes(words, cp_isolation=list(_PAGES)).best()
    perhaps = f", perhaps {_PAGES[guess.encoding]}" if guess and guess.encoding in _PAGES else ""
    return f"its encoding is not UTF-8 but a code page{perhaps}; save it as UTF-8"
