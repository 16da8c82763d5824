"""What pyproject.toml cannot say: three top-level folders under one name, and optional C."""

import sys
from glob import glob

from setuptools import Extension, find_packages, setup

LAYERS = ("fec", "transport", "apps")
folders = find_packages(include=[f"{layer}*" for layer in LAYERS])

setup(
    packages=[f"midaslink.{folder}" for folder in folders],
    package_dir={f"midaslink.{layer}": layer for layer in LAYERS},
    package_data={"": ["py.typed", "*.pyi", "*.html"]},
    include_package_data=False,
    ext_modules=[
        Extension(
            "midaslink.fec.kernel._native",
            sources=sorted(glob("fec/kernel/c/*.c")),
            depends=sorted(glob("fec/kernel/c/*.h")),
            extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fvisibility=hidden"],
            optional=True,  # without a compiler the NumPy path takes over
        )
    ],
)
