"""What pyproject.toml cannot say: three top-level folders under one name, and optional C."""

import sys
from glob import glob

from setuptools import Extension, find_packages, setup

LAYERS = ("fec", "transport", "apps")
folders = find_packages(include=[f"{layer}*" for layer in LAYERS])

# Fused multiplication would round times differently from the Python twins.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-fvisibility=hidden", "-ffp-contract=off"]


def extension(folder):
    return Extension(
        f"midaslink.{folder.replace('/', '.')}._native",
        sources=sorted(glob(f"{folder}/c/*.c")),
        depends=sorted(glob("*/*/c/*.h")),
        extra_compile_args=FLAGS,
        optional=True,  # without a compiler the Python twins take over
    )


setup(
    packages=[f"midaslink.{folder}" for folder in folders],
    package_dir={f"midaslink.{layer}": layer for layer in LAYERS},
    package_data={"": ["py.typed", "*.pyi", "*.html", "*.css", "*.js"]},
    include_package_data=False,
    ext_modules=[extension("fec/kernel"), extension("transport/native")],
)
