"""Settings for every test, and models that several files share."""

import gc
import os
import subprocess
import sys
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
# A fit's own programs name their options, and are optimised all the same.
if "XLA_FLAGS" not in os.environ:
    options = QUICK_OPTIONS | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    flags = (f"--{name}={value}".lower() for name, value in options.items())
    os.environ["XLA_FLAGS"] = " ".join(filter(known_flag, flags))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache" / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# Tracing makes many objects that live on, and would otherwise record a stack trace for every operation.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=5, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program takes memory maps, and XLA crashes when Linux's 65,530 run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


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
