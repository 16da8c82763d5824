"""Paths that this CPU may lack, against galois: NEON under qemu, and GFNI emulated by SIMDe."""

import platform
import subprocess
from itertools import product
from pathlib import Path

import galois
import numpy as np
import pytest

from support.tools import ROOT, tool, unavailable

SOURCES = ROOT / "fec/kernel/c"
FIELD = galois.GF(2**8, irreducible_poly=0x11B)

EMULATE_GFNI = """
#include <immintrin.h>
#include <simde/x86/gfni.h>
#define _mm256_gf2p8mul_epi8 simde_mm256_gf2p8mul_epi8
"""

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="it builds on x86-64")


def check(path, compiler, flags, runner, folder):
    files = [Path(__file__).with_name("other_cpus.c"), *SOURCES.glob("gf*.c")]
    flags = ["-O3", "-Wall", "-Werror", f"-I{SOURCES}", f"-DDOT_UNDER_TEST=gf_dot_{path}", *flags]
    subprocess.run([compiler, *flags, *files, "-o", folder / "dot"], check=True)
    rng, problems, expected = np.random.default_rng(1), b"", b""
    for rows, inputs, units in product((1, 2, 3), (1, 2, 90), (1, 2, 3, 4, 5, 7, 42)):
        factors = rng.integers(0, 256, (inputs, 3), np.uint8)
        data = rng.integers(0, 256, (inputs, 32 * units), np.uint8)
        problems += bytes([rows, inputs, units]) + factors.tobytes() + data.tobytes()
        expected += (FIELD(factors.T[:rows]) @ FIELD(data) + FIELD(0x5A)).tobytes()
    assert subprocess.check_output([*runner, folder / "dot"], input=problems) == expected


def test_neon(tmp_path):
    check("neon", tool("aarch64-linux-gnu-gcc"), ["-static"], [tool("qemu-aarch64")], tmp_path)


def test_gfni(tmp_path):
    if not Path("/usr/include/simde").exists():
        unavailable("libsimde-dev is not installed")
    (tmp_path / "emulate.h").write_text(EMULATE_GFNI)
    check("gfni", tool("cc"), ["-mavx2", "-include", tmp_path / "emulate.h"], [], tmp_path)
