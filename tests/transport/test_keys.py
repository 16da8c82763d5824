"""Key files, and the keys that a session derives from them."""

import os
import stat

import pytest

from midaslink.apps.commands.keygen import write_secret
from midaslink.fec import ConfigError
from midaslink.transport.carriers.udp.packets import seals
from midaslink.transport.endpoint.keys import load_key, new_key_text

from support.golden import FOLDER
from support.samples import KEY

OTHER = bytes(32)
TEXT = (FOLDER / "key-v1.txt").read_text()


def test_each_session_and_direction_has_its_own_key():
    every = [*seals(KEY, bytes(32)), *seals(KEY, b"\1" * 32), *seals(OTHER, bytes(32))]
    assert len({seal.close(0, bytes(13), b"the same") for seal in every}) == 6


def test_a_key_file_is_private_and_never_replaced(tmp_path):
    path, text = tmp_path / "key", new_key_text()
    write_secret(path, text)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(ConfigError, match="left alone"):
        write_secret(path, new_key_text())
    assert load_key(path) == load_key(text) == load_key(text.encode()) != load_key(new_key_text())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_the_golden_key_opens_however_it_was_saved(tmp_path, encoding, caplog):
    path = tmp_path / "key"
    path.write_bytes(f"# studio\r\n\r\n  {TEXT.strip()} \r\n".encode(encoding))
    os.chmod(path, 0o644)
    assert load_key(path) == bytes(range(32))
    assert "chmod 600" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[:-5], "cut short"),
        (TEXT + TEXT, "more than the key"),
        (TEXT.replace("v1", "v2"), "later midaslink"),
        ("hunter2", "midaslink keygen"),
        (b"short", "midaslink keygen"),
    ],
)
def test_a_bad_key_is_refused_without_being_quoted(text, cause):
    with pytest.raises(ConfigError, match=cause) as error:
        load_key(text)
    assert "AAEC" not in str(error.value)


def test_a_number_is_no_key_and_is_not_opened_as_a_descriptor():
    with open(__file__) as file:
        with pytest.raises(ConfigError, match=r"a key is bytes.* not int"):
            load_key(file.fileno())
        assert file.read()
