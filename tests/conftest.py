"""Settings for every test, and models that several files share."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import dcjax
from dcjax._runtime.compiling import QUICK_OPTIONS
from tests import toys


def known_flag(flag):
    """XLA aborts on a flag that it does not know, so each is tried in a process of its own."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True).returncode == 0


os.environ.setdefault("MPLBACKEND", "agg")
# Compilation is most of the suite's time, so its workers and their subprocesses share quick settings and one cache.
if "XLA_FLAGS" not in os.environ:
    flags = (f"--{name}={value}".lower() for name, value in QUICK_OPTIONS.items())
    os.environ["XLA_FLAGS"] = " ".join(filter(known_flag, flags))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.mkdtemp(prefix="dcjax-tests-"))))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=5, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.fixture(scope="session")
def data():
    return toys.runs(24, 8)


@pytest.fixture(scope="session")
def model(data):
    return dcjax.fit(*data)


@pytest.fixture(scope="session")
def paper(data):
    return dcjax.fit(*data, dcjax.Config.paper(rank=3))


@pytest.fixture(scope="session")
def rough():
    """Three levels with so few runs that the uncertainty of each one matters."""
    return dcjax.fit(*toys.runs(12, 8, 6), dcjax.Config.paper(rank=2))
