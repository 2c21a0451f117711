"""Both drivers of L-BFGS-B reach known optima, and say so only when they have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dcjax
from dcjax._estimate import training
from dcjax._process.optimize import minimise_on_host, minimise_traced
from tests import toys

DRIVERS = pytest.mark.parametrize("minimise", [minimise_on_host, minimise_traced])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solve(minimise, function, start, upper=10.0, iterations=200, tolerance=1e-9, **options):
    start = np.array(start, float)
    bounds = (np.full_like(start, -10), np.full_like(start, upper))
    return minimise(jax.jit(jax.value_and_grad(function)), start, bounds, iterations, tolerance, **options)


KNOWN = {
    "steep": (lambda x: 5 * jnp.sum((x - 1) ** 2), [0], 10, [1]),
    "very steep": (lambda x: 5e3 * jnp.sum((x - 1) ** 2), [0.9], 10, [1]),
    "shallow": (lambda x: 0.01 * jnp.sum((x - 1) ** 2), [-5], 10, [1]),
    "far from zero": (lambda x: 1e4 + jnp.sum(jnp.cosh(x - 1)), [-9, 3], 10, [1, 1]),
    "curved valley": (rosenbrock, [-1.2, 1], 10, [1, 1]),
    "on a bound": (rosenbrock, [-1.2, 0], 0.5, [0.5, 0.25]),
    "undefined beyond": (lambda x: jnp.sum(-jnp.log(0.6 - x) - 10 * x), [0], 10, [0.5]),
}


@DRIVERS
@pytest.mark.parametrize(("function", "start", "upper", "optimum"), KNOWN.values(), ids=KNOWN)
def test_a_known_optimum_is_reached(minimise, function, start, upper, optimum):
    outcome = solve(minimise, function, start, upper)
    np.testing.assert_allclose(outcome.params, optimum, atol=3e-3)
    assert outcome.converged


@DRIVERS
def test_a_large_tolerance_is_absolute(minimise):
    """The joint run of many processes has a tolerance above one, which a relative test would always pass."""
    assert solve(minimise, rosenbrock, [-3, 3] * 4, tolerance=2.0).loss < 10
    assert not solve(minimise, rosenbrock, [-3, 3] * 4, iterations=2, tolerance=2.0).converged


@DRIVERS
@pytest.mark.parametrize("loss", [np.inf, 1.0], ids=["no finite loss", "a slope that leads nowhere"])
def test_a_stall_is_not_convergence(minimise, loss):
    def objective(x):
        return jnp.asarray(loss), jnp.ones_like(x)

    assert not minimise(objective, np.zeros(2), (np.full(2, -9.0), np.full(2, 9.0)), 50, 1e-3).converged


def test_an_optax_optimiser_that_barely_moves_has_not_converged():
    function, start, *_ = KNOWN["steep"]
    assert not solve(minimise_traced, function, start, tolerance=1e-3, optimizer=optax.sgd(1e-8)).converged
    assert solve(minimise_traced, function, start, tolerance=1e-3, optimizer=optax.sgd(0.05)).converged


def test_a_fit_of_many_processes_can_fail_to_converge(monkeypatch):
    monkeypatch.setattr(training, "START_STEPS", 0)
    xs, ys = toys.runs(24, 24, 24)
    ys = [y + np.random.default_rng(f).normal(0, 1e-3, y.shape) for f, y in enumerate(ys)]
    stopped, finished = (dcjax.fit(xs, ys, dcjax.Config.paper(17, max_iterations=limit)) for limit in (1, 500))
    assert not stopped.converged
    assert finished.converged
    assert finished.loss < stopped.loss - 10
