"""Gradients through the fit, where singular values repeat or vanish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import dcjax
from dcjax.respca import pca
from tests import toys

RNG = np.random.default_rng(0)
ANGLES = 2 * np.pi * np.arange(12) / 12
LOW_RANK = RNG.normal(size=(12, 2)) @ RNG.normal(size=(2, 12))
DEGENERATE = {
    "zero walls": np.pad(RNG.normal(size=(12, 9)), ((0, 0), (1, 2))),
    "a travelling wave, whose values come in pairs": np.sin(ANGLES[:, None] + ANGLES),
    "two waves": np.sin(ANGLES[:, None] + ANGLES) + 0.3 * np.cos(2 * (ANGLES[:, None] + ANGLES)),
    "rank two": LOW_RANK,
    "repeated runs": np.tile(RNG.normal(size=(4, 12)), (3, 1)),
}


def reconstruction(y, rank=2):
    found = pca(y, rank)
    return found.mean + found.scores @ found.basis


@pytest.mark.parametrize("y", DEGENERATE.values(), ids=DEGENERATE)
def test_the_gradient_of_a_reconstruction_matches_finite_differences(y):
    check_grads(reconstruction, (y,), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_distinct_singular_values_have_the_usual_gradient(shape):
    check_grads(lambda y: pca(y, 3), (RNG.normal(size=shape),), order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("y", [*DEGENERATE.values(), np.ones((12, 12)), np.eye(12)], ids=[*DEGENERATE, "ones", "eye"])
def test_every_gradient_is_finite_at_a_rank_beyond_the_datas(y, precision):
    weights = RNG.normal(size=y.shape)
    slope = jax.grad(lambda y: sum(jnp.sum(jnp.sin(part)) for part in pca(y, 6)))(y)
    assert np.isfinite(slope).all()
    # Scaling the data scales its reconstruction, so Euler's theorem gives the slope along the data.
    value, slope = jax.value_and_grad(lambda y: jnp.sum(weights * reconstruction(y, 6)))(y)
    assert np.vdot(slope, y) == pytest.approx(float(value), abs=1e-3)


def test_gradients_through_a_fit(data):
    (x0, x1), (y0, y1) = data
    walls = np.pad(np.ones((3, 4)), 1)
    line = [x[:, :1, None] * walls for x in (x0, x1)]
    cases = [[y0 * walls, y1 * walls], [y0, y0[:8]], [line[0], 2 * line[1]], [0 * y0, 0 * y1]]

    @jax.jit
    @jax.grad
    def slopes(ys):
        mean, var = dcjax.predict(dcjax.fit_traceable([x0, x1], ys, dcjax.Config.paper(3)), toys.QUERY)
        return mean.mean() + var.mean()

    for ys in cases:
        found = slopes(ys)
        assert all(np.isfinite(slope).all() for slope in found)
        # Adding one to every run adds one to the mean, and nothing to the variance.
        assert sum(float(slope.sum()) for slope in found) == pytest.approx(1, abs=1e-3)
