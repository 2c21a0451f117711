"""Every Python snippet of the manual runs: each page from its top, in one namespace."""

import re

import pytest

from tests import toys

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [toys.ROOT / "README.md", *sorted((toys.ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: SNIPPET.findall(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.mark.parametrize("page", [name for name, found in SNIPPETS.items() if found])
def test_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(SNIPPETS[page]), encoding="utf-8")
    assert "nan" not in toys.python("-W", "error::UserWarning", "page.py", cwd=tmp_path).split()


def test_the_map_of_the_code_names_every_module():
    named = set(re.findall(r"`(\w+\.py)`", (toys.ROOT / "docs" / "code.md").read_text(encoding="utf-8")))
    assert named == {path.name for path in (toys.ROOT / "dcjax").glob("*.py")}
