"""Every Python snippet of the manual runs: each page from its top, in one namespace."""

import importlib
import os
import re

import pytest

from tests import toys

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [toys.ROOT / "README.md", *sorted((toys.ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: SNIPPET.findall(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, found in SNIPPETS.items() if found])
def test_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(SNIPPETS[page]), encoding="utf-8")
    assert "nan" not in toys.python("-W", "error::UserWarning", "page.py", cwd=tmp_path).split()


@pytest.mark.slow
def test_the_readmes_example_meets_a_users_compiler(tmp_path):
    """The other tests have quick compiler flags and a cache."""
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_"))}
    script = toys.ROOT / "tests" / "first_use.py"
    assert "fitted on" in toys.python("-P", "-W", "error::UserWarning", script, cwd=tmp_path, env=plain)


CODE = (toys.ROOT / "docs" / "code.md").read_text(encoding="utf-8")


def test_the_map_of_the_code_names_every_module():
    paths = [path for pattern in ("*.py", "_*/*.py") for path in (toys.ROOT / "dcjax").glob(pattern)]
    assert set(re.findall(r"`(\w+\.py)`", CODE)) == {path.name for path in paths} - {"__init__.py"}


def test_every_function_on_the_map_exists():
    method = (toys.ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    places = re.findall(r"`([\w/]+)\.py:(\w+)`", CODE + method)
    assert len(places) > 20
    for module, name in places:
        assert hasattr(importlib.import_module("dcjax." + module.replace("/", ".")), name), (module, name)
