#!/usr/bin/env bash
# Installs the wheel, the sdist and the git URL, each into an empty environment outside the checkout, and fits there.
# The wheel gets the lowest versions that pyproject.toml allows. Then each extra is installed alone, and used.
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
    empty/bin/python -P "$repo/tests/first_use.py"
}
check dist/*.whl --constraints lowest.txt
check dist/*.tar.gz
check "dcjax @ git+file://$repo"

for extra in export calibrate meshes vtk tables xarray plot sklearn; do
    uv venv --clear --python tools/bin/python empty
    uv pip install --python empty/bin/python "$(echo dist/*.whl)[$extra]"
    empty/bin/python -P "$repo/tests/extra_use.py" "$extra"
done
