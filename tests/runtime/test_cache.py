"""A second process finds every program in JAX's persistent cache, and compiles nothing."""

import json
import os

import pytest

from tests import toys

JOB = """
import json, jax, dcjax
from tests import toys
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
for model in dcjax.fit(*toys.runs(24, 8)), dcjax.fit(*toys.front_runs(24, 8), bounds=(0, None)):
    dcjax.predict(model, toys.QUERY), dcjax.predict(model, toys.QUERY[0])
    dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=64)
assert "shapes" in model.parts
print(json.dumps([events.count(name) for name in ("compile_requests_use_cache", "cache_hits")]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    # The order of a set of names differs between processes, and must not reach a program.
    (_, early_hits), (programs, hits) = (
        json.loads(toys.python("-c", JOB, cwd=toys.ROOT, env=os.environ | cache | {"PYTHONHASHSEED": seed}))
        for seed in "12"
    )
    assert hits == programs > early_hits + 5
