"""An experiment file in a code page is read rightly, or says that it may not be."""

import pytest

from midaslink.apps.commands.experiment.definition import read_definition
from midaslink.fec import ConfigError


def saved(folder, top, encoding):
    text = f'{top}\ncodes = ["none"]\nchannels = ["loss 1%"]\n'
    (file := folder / "experiment.toml").write_bytes(text.encode(encoding))
    return file


@pytest.mark.parametrize(
    ("title", "encoding", "named"),
    [
        ("Канал до студии", "cp1251", "perhaps Windows-1251"),
        ("Канал до студии", "cp866", "a code page"),
        ("Σύνδεση με το στούντιο", "cp1253", "a code page"),
        ("スタジオへの回線", "cp932", "a code page"),
        ("予定表", "cp932", "a code page"),
        ("演播室链路", "gbk", "a code page"),
        ("스튜디오 회선", "cp949", "a code page"),
    ],
)
def test_another_script_is_refused_for_its_encoding(title, encoding, named, tmp_path):
    with pytest.raises(ConfigError, match=f"not UTF-8.*{named}.*save it as UTF-8"):
        read_definition(saved(tmp_path, f'title = "{title}"', encoding))


@pytest.mark.parametrize("title", ["Café à «l'été» — 5 €", "Größe", "Hääyö", "Þórður", "AÇÃO"])
def test_windows_1252_opens_and_says_so(title, tmp_path, caplog):
    assert read_definition(saved(tmp_path, f'title = "{title}"', "cp1252")).title == title
    assert "read as Windows-1252" in caplog.text
    assert title in caplog.text


@pytest.mark.parametrize(
    ("top", "encoding"), [("# Канал до студии", "cp1251"), ('title = "Канал"', "utf-16")]
)
def test_nothing_is_said_where_nothing_is_in_doubt(top, encoding, tmp_path, caplog):
    assert read_definition(saved(tmp_path, top, encoding)).title in ("experiment", "Канал")
    assert not caplog.text


def test_a_stray_byte_does_not_garble_utf8(tmp_path):
    file = saved(tmp_path, 'title = "Café"', "utf-8")
    file.write_bytes(file.read_bytes() + b"# caf\xe9\n")
    with pytest.raises(ConfigError, match="line 4 has a byte that is not UTF-8"):
        read_definition(file)
