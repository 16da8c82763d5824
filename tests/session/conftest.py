import pytest

from support.pair import Patches


@pytest.fixture
def patch(monkeypatch):
    return Patches(monkeypatch)
