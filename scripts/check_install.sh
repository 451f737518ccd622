#!/usr/bin/env bash
# Install the built wheel and the git URL into empty environments away from the checkout, and run the main job.
#   scripts/check_install.sh [PYTHON] [--tests | --lowest]      after `make install`
# --tests also runs the tests against the wheel, and --lowest runs them on each dependency's lower bound.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
uv="$checkout/.tools/bin/uv"
python="$("${1:-python3}" -c 'import sys; print(sys.executable)')"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export JAX_COMPILATION_CACHE_DIR="$scratch/cache"

"$uv" build --quiet --wheel --python "$python" --out-dir dist "$checkout"
for kind in wheel git; do
    [ "$kind" = wheel ] && source="$(echo dist/*.whl)" || source="git+file://$checkout@$(git -C "$checkout" rev-parse HEAD)"
    "$uv" venv --quiet --python "$python" "$kind"
    "$uv" pip install --quiet --python "$kind" "$source"
    "$kind/bin/fareadj" example "$kind-network" --legs 12 >/dev/null
    "$kind/bin/fareadj" optimize "$kind-network" --out "$kind-results" --report >/dev/null
    "$kind/bin/python" - "$kind" <<'CHECK'
import json, pathlib, sys
import fareadj_jax, jax

results = pathlib.Path(f"{sys.argv[1]}-results")
summary = json.loads((results / "summary.json").read_text())
assert 0.95 * summary["upper_bound"] < summary["expected_revenue"] < summary["upper_bound"], summary
assert "<svg" in (results / "report.html").read_text(encoding="utf-8")
assert pathlib.Path(fareadj_jax.__file__).with_name("py.typed").exists()
assert all(callable(getattr(fareadj_jax, name)) for name in fareadj_jax.__all__)
print(f"The {sys.argv[1]} install works on Python {sys.version.split()[0]}, with JAX {jax.__version__}.")
CHECK
done

if [ "${2:-}" = --tests ] || [ "${2:-}" = --lowest ]; then
    cp -r "$checkout"/{tests,experiments,configs,docs,notebooks,README.md,CHANGELOG.md,pyproject.toml} .
    "$uv" pip install --quiet --python wheel --group dev
    if [ "$2" = --lowest ]; then
        "$uv" pip install --python wheel --resolution lowest-direct --upgrade -r "$checkout/pyproject.toml"
    fi
    wheel/bin/pytest -q -n 2
fi
