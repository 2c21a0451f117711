"""What `speed` times, each in a process of its own: `python -m benchmarks.timings NAME` prints seconds as JSON."""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import dcjax
from benchmarks.harness import Case, seconds, simulated

Figures = dict[str, float]


def _heat() -> Case:
    return simulated("heat", [256, 16])


def _fit_and_predict(fit: Callable[[], Callable], case: Case) -> Figures:
    """`fit` gives a function from inputs to a mean and a variance."""
    fitted: list = []
    first = seconds(lambda: (fitted.append(fit()), fitted[0](case.x)))
    error = np.sqrt(np.mean((np.ravel(fitted[0](case.x)[0]) - case.truth.ravel()) ** 2))
    return {"first": first, "predict": seconds(lambda: fitted[0](case.x), 10), "error": float(error)}


def _ours(case: Case) -> Callable:
    model = case.fit()
    return lambda x: dcjax.predict(model, x)


def smt() -> Figures:
    """It compiles nothing, so its later fits and its second process are like its first."""
    from benchmarks import peers

    warnings.simplefilter("ignore")
    case = _heat()
    found = _fit_and_predict(lambda: peers.glue(peers.smt_mfk, case.xs, case.ys), case)
    return found | {"cached": found["first"], "later": found["first"] - found["predict"]}


def heat() -> Figures:
    """The same for dcjax."""
    case = _heat()
    return _fit_and_predict(lambda: _ours(case), case) | {"later": seconds(case.fit, 3)}


def cached() -> Figures:
    """The first fit and prediction again, in a process that has a compilation cache."""
    case, events = _heat(), []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
    first = seconds(lambda: _ours(case)(case.x))
    return {"cached": first, "hits": events.count("cache_hits"), "programs": events.count("compile_requests_use_cache")}


def batch_sizes() -> Figures:
    """Every program that XLA compiles, however small, for 30 batch sizes from 1 to 128."""
    case, events = _heat(), []
    model = case.fit()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    sizes = np.linspace(1, 128, 30).round().astype(int)
    jax.block_until_ready([dcjax.predict(model, case.x[:size]) for size in sizes])
    return {"compilations": sum(event.endswith("backend_compile_duration") for event in events)}


def million() -> Figures:
    """What a fit of 256/64/16 runs on 1000 × 1000 points takes beyond one on 100 × 100."""
    small, large = (simulated("heat", [256, 64, 16], points, tests=1) for points in (100, 1000))
    flat = [y.reshape(len(y), -1) for y in large.ys]
    found = {"gram": seconds(lambda: [y @ y.T for y in flat], 3)}
    for name, config in {"default": None, "without a local link": dcjax.Config(without=["local"])}.items():
        base = seconds(partial(small.fit, config), 3)
        found[name] = seconds(partial(large.fit, config), 2) - base
    return found


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
