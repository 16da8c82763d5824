"""Dependencies that only some commands need."""

from importlib.util import find_spec

from midaslink.fec import ConfigError


def require_lab(module: str) -> None:
    if not find_spec(module):
        raise ConfigError(
            f"this needs {module}, which is in the `lab` extra; run `pip install '.[lab]'` in "
            f"midaslink's source folder, or `pip install {module}`"
        )
