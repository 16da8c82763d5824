#!/usr/bin/env bash
# Fuzzes every target for $1 seconds, with the C extensions under ASan and UBSan. Needs clang.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=build/fuzz
rm -rf "$work/source" && mkdir -p "$work/source"
cp -r fec transport apps pyproject.toml setup.py README.md LICENSE "$work/source"
find "$work/source" -name '*.so' -delete
[ -d "$work/venv" ] || python3 -m venv "$work/venv"
python=$work/venv/bin/python
$python -m pip install --quiet atheris
sanitizers='-fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=undefined'
CC=clang LDSHARED='clang -shared' CFLAGS="$sanitizers -g" $python -m pip install --quiet "./$work/source"

runtime=$($python -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so
sanitized() { LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc $python "$@"; }
# An extension that does not compile is left out in silence, and its Python twins would be fuzzed.
sanitized -c 'import midaslink.fec.kernel._native, midaslink.transport.native._native'

fuzz() {
    sanitized tests/fuzz/run.py "$1" "$work/corpus-$1" -max_total_time="$seconds" -max_len=1500 \
        -timeout=20 -rss_limit_mb=4096 -artifact_prefix="$work/" -verbosity=0 -print_final_stats=1
}
seconds=$1
for target in specs traces packets recordings handshakes sessions beacons twins misuse; do
    fuzz $target
done
for path in $(sanitized -c 'from midaslink.fec.kernel import _native; print(*_native.paths())'); do
    MIDASLINK_KERNEL=$path fuzz native
done
MIDASLINK_FUZZ_TWIN=1 fuzz native
