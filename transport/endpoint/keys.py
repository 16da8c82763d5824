"""The shared key: its file, and the proofs that an end holds it."""

import hmac
import logging
import os
import re
from base64 import urlsafe_b64decode, urlsafe_b64encode
from secrets import token_bytes

from midaslink.fec import ConfigError

from ..files.exposure import exposure
from ..files.text import FilePath, decode, read_text

KEY_SIZE = PROOF_SIZE = 32

Key = bytes | bytearray | str | os.PathLike[str]
"""32 random bytes, the contents of a key file, or the path of one."""

_PREFIX = "midaslink-key-v"
_LINE = re.compile(rf"{_PREFIX}1:([\w-]{{43}})", re.ASCII)

log = logging.getLogger("midaslink")


def new_key_text() -> str:
    return f"{_PREFIX}1:{urlsafe_b64encode(token_bytes(KEY_SIZE)).decode().rstrip('=')}\n"


def load_key(key: Key | None) -> bytes | None:
    """Raises ConfigError, which never quotes the key."""
    if isinstance(key, bytes | bytearray):
        return bytes(key) if len(key) == KEY_SIZE else _parse(decode(bytes(key)), "the key")
    if isinstance(key, str):
        return _parse(
            key, "the key", "give a key file as a pathlib.Path (`midaslink keygen` makes one)"
        )
    if key is None:
        return None
    if not isinstance(key, os.PathLike):
        raise ConfigError(f"a key is bytes, text or a pathlib.Path, not {type(key).__name__}")
    text = read_text(key, "key file", 4096)
    if problem := exposure(os.fspath(key)):
        log.warning("%s", problem)
    return _parse(text, os.fspath(key))


def _parse(text: str, source: str, remedy: str = "make one with `midaslink keygen`") -> bytes:
    lines = [line for raw in text.splitlines() if (line := raw.partition("#")[0].strip())]
    if len(lines) == 1 and (match := _LINE.fullmatch(lines[0])):
        return urlsafe_b64decode(match[1] + "=")
    if any(line.startswith(f"{_PREFIX}1:") for line in lines):
        raise ConfigError(f"{source} is cut short or has more than the key; copy it again, whole")
    if any(line.startswith(_PREFIX) for line in lines):
        raise ConfigError(f"{source} is from a later midaslink; upgrade this one")
    raise ConfigError(f"{source} is not a midaslink key; {remedy}")


def write_secret(path: FilePath, text: str) -> None:
    """Make a file that only its owner can read. An existing file is never replaced."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
    except FileExistsError:
        raise ConfigError(f"{path} exists and was left alone; choose another name") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


def prove(key: bytes | None, purpose: bytes, context: bytes) -> bytes:
    """HMAC-SHA256, or zeros without a key."""
    message = b"midaslink 1 " + purpose + b"\0" + context
    return hmac.digest(key, message, "sha256") if key else bytes(PROOF_SIZE)


def proves(proof: bytes, key: bytes | None, purpose: bytes, context: bytes) -> bool:
    return hmac.compare_digest(proof, prove(key, purpose, context))
