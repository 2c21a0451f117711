#!/usr/bin/env bash
# Installs the wheel, the sdist and the git URL, each into an empty environment outside the checkout, and fits there.
# The wheel gets the lowest versions that pyproject.toml allows.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv tools
tools/bin/pip install --quiet uv
uv() { UV_NATIVE_TLS=1 tools/bin/uv --quiet "$@"; }
uv build --python tools/bin/python --out-dir dist "$repo"
tools/bin/python - "$repo/pyproject.toml" > lowest.txt <<'PY'
import sys, tomllib
print("\n".join(tomllib.load(open(sys.argv[1], "rb"))["project"]["dependencies"]).replace(">=", "=="))
PY

check() {
    uv venv --clear --python tools/bin/python empty
    uv pip install --python empty/bin/python "$@"
    empty/bin/python - <<'PY'
import importlib.resources, jax, numpy as np, dcjax
assert (importlib.resources.files("dcjax") / "py.typed").is_file()
xs = dcjax.nested_design([0], [1], [16, 4])
ys = [np.sin(6 * xs[0] + [0, 1]), 2 * np.sin(6 * xs[1] + [0, 1])]
dcjax.save(dcjax.fit(xs, ys), "model.npz")
error = abs(dcjax.predict(dcjax.load("model.npz"), xs[0]).mean - 2 * ys[0]).max()
assert error < 0.01, error
print(f"fitted on jax {jax.__version__} and numpy {np.__version__}")
PY
}
check dist/*.whl --constraints lowest.txt
check dist/*.tar.gz
check "dcjax @ git+file://$repo"
