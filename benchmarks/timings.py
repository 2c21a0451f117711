"""What `speed` times, each in a process of its own: `python -m benchmarks.timings NAME` prints seconds as JSON.

Only the first release's calls are used, so that the same code runs in its environment.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import dcjax
from benchmarks.harness import Case, seconds, simulated
from benchmarks.suite.physics import duffing
from dcjax.simulators import HEAT_BOUNDS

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
    """It compiles nothing, so its later fits are like its first."""
    from benchmarks import peers

    warnings.simplefilter("ignore")
    case = _heat()
    found = _fit_and_predict(lambda: peers.glue(peers.smt_mfk, case.xs, case.ys), case)
    return found | {"later": found["first"] - found["predict"]}


def heat() -> Figures:
    """The same for dcjax."""
    case = _heat()
    return _fit_and_predict(lambda: _ours(case), case) | {"later": seconds(case.fit, 3)}


def batch_sizes() -> Figures:
    """Every program that XLA compiles, however small, for 30 batch sizes from 1 to 128."""
    case, events = _heat(), []
    model = case.fit()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    sizes = np.linspace(1, 128, 30).round().astype(int)
    jax.block_until_ready([dcjax.predict(model, case.x[:size]) for size in sizes])
    return {"compilations": sum(event.endswith("backend_compile_duration") for event in events)}


def uses() -> Figures:
    """A sensitivity analysis, and one step of a sampler."""
    case, sensors = _heat(), np.array([2020, 5050, 9080])
    model, x, readings = case.fit(), jax.device_put(case.x[0]), case.truth[0].ravel()[sensors]
    sobol = seconds(lambda: dcjax.sobol_indices(model, *HEAT_BOUNDS))
    step = jax.jit(jax.value_and_grad(lambda x: dcjax.log_likelihood(model, x, readings, 0.01, sensors)))
    calls = 100
    return {"sobol": sobol, "likelihood": seconds(lambda: [step(x) for _ in range(calls)], 5) / calls}


def million() -> Figures:
    """256/64/16 runs on 1000 × 1000 points."""
    return _one_input(simulated("heat", [256, 64, 16], 1000, tests=1))


def _one_input(case: Case) -> Figures:
    model = case.fit()
    return {"one input": seconds(lambda: dcjax.predict(model, case.x), 6)}


def million_fit() -> Figures:
    """The same, with what its fit takes beyond one on 100 × 100 points."""
    small, large = (simulated("heat", [256, 64, 16], points, tests=1) for points in (100, 1000))
    flat = [y.reshape(len(y), -1) for y in large.ys]
    found = {"gram": seconds(lambda: [y @ y.T for y in flat], 3)}
    for name, config in {"default": None, "without a local link": dcjax.Config(without=["local"])}.items():
        base = seconds(partial(small.fit, config), 3)
        found[name] = seconds(partial(large.fit, config), 2) - base
    return found | _one_input(large)


def many_inputs() -> Figures:
    """An oscillator whose four parameters are mixtures of 32 inputs, with 512/24 runs."""
    rng, xs = np.random.default_rng(0), dcjax.nested_design(np.zeros(32), np.ones(32), [512, 24])
    mixing, x = rng.dirichlet(np.full(32, 0.1), 4).T, rng.random((128, 32))
    case = Case(xs, [duffing(one @ mixing, level) for level, one in enumerate(xs)], x, duffing(x @ mixing, 1))
    found = _fit_and_predict(lambda: _ours(case), case)
    return {"many inputs": found["first"], "many inputs' error": found["error"]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
