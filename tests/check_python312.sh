#!/usr/bin/env bash
# Fits and predicts with the core install on Python 3.12, for which pip picks a newer jax than for 3.11.
# Then it exports, since the converter depends closely on the version of jax.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
python=
for candidate in python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.12*/bin/python; do
    if "$candidate" -c "import ensurepip" 2>/dev/null; then python=$candidate; break; fi
done
if [ -z "$python" ]; then
    echo "Python 3.12 is not installed, so its check is skipped."
    exit
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$python" -m venv empty
empty/bin/python -m pip install --quiet --disable-pip-version-check "$repo"
empty/bin/python -P -W error::UserWarning "$repo/tests/first_use.py"
empty/bin/python -m pip install --quiet --disable-pip-version-check "$repo[export]"
empty/bin/python -P -W error::UserWarning "$repo/tests/extra_use.py" export
