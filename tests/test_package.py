"""The public interface is a promise, and importing the package is harmless."""

import ast
import graphlib
import importlib
import inspect

import pytest

import dcjax
from tests import toys

PUBLIC_MODULES = [
    "",
    ".baselines",
    ".gp",
    ".kernels",
    ".metrics",
    ".plot",
    ".respca",
    ".simulators",
    ".sklearn",
    ".vtk",
]


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(inspect.Signature(bare))


def interface():
    lines = [f"dcjax.Config.paper{signature(dcjax.Config.paper)}"]
    for module in (importlib.import_module("dcjax" + name) for name in PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            opaque = inspect.ismodule(value) or name in ("Model", "Baseline")
            shape = "" if opaque else signature(value) if callable(value) else f" = {value}"
            lines.append(f"{module.__name__}.{name}{shape}")
    return sorted(lines)


def test_the_public_names_and_signatures_are_the_released_ones():
    """Add a line, or an optional argument at the end of one. Any other change breaks a user's program."""
    assert interface() == (toys.ROOT / "tests" / "released" / "interface.txt").read_text().splitlines()


@pytest.mark.slow
def test_a_program_written_for_the_first_release_still_runs(tmp_path):
    program = toys.ROOT / "tests" / "released" / "program.py"
    assert toys.python("-W", "error::UserWarning", program, cwd=tmp_path).strip() == "done"


@pytest.mark.slow
def test_importing_changes_no_setting_and_prints_nothing():
    script = """
import os, sys, warnings, jax, jaxtyping, numpy, scipy.linalg, scipy.sparse.linalg, scipy.stats, tqdm.auto
sys.stderr = sys.stdout
def settings():
    return dict(jax.config.values), list(warnings.filters), dict(os.environ), numpy.geterr()
before = settings()
import dcjax, dcjax.baselines, dcjax.simulators
assert settings() == before
assert not {"matplotlib", "pandas", "pyvista", "sklearn", "xarray"} & sys.modules.keys()
"""
    assert toys.python("-c", script) == ""


def imports():
    """The modules of the package that each one imports."""
    found = {}
    for path in (toys.ROOT / "dcjax").rglob("*.py"):
        name = ".".join(path.relative_to(toys.ROOT).with_suffix("").parts).removesuffix(".__init__")
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dcjax"):
                is_folder = toys.ROOT.joinpath(*node.module.split(".")).is_dir()
                found[name] |= {f"{node.module}.{alias.name}" for alias in node.names} if is_folder else {node.module}
    return found


def test_there_is_no_import_cycle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("dcjax.gp") < order.index("dcjax._estimate.estimate")


def test_a_folder_imports_only_from_those_before_it():
    layers = ["config gp kernels respca", "_runtime", "_inputs", "_process", "_labels", "_geometry", "_meshes"]
    layers += ["_fields", "_decode", "_model _predict", "_estimate", "_plan", "_uq", "_decide", "_deploy"]
    rows = {name: row for row, names in enumerate(layers) for name in names.split()}

    def row(module):
        return rows.get([*module.split("."), ""][1], len(rows))

    assert [(name, other) for name, others in imports().items() for other in others if row(other) > row(name)] == []
