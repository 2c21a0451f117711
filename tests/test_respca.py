"""ResPCA against NumPy, and its gradients where singular values repeat or vanish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from dcjax import respca
from dcjax.respca import pca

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


@pytest.mark.slow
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


def test_respca_matches_numpy_svd_of_the_paired_residual():
    cheap, rows = RNG.normal(size=(12, 4, 5)), np.array([7, 2, 9, 4, 0])
    fine = cheap[rows] + RNG.normal(size=(5, 4, 5))
    for part, residual in zip(respca.respca([cheap, fine], [rows], (3, 2)), (cheap, fine - cheap[rows]), strict=True):
        rank, centred = len(part.basis), (residual - residual.mean(0)).reshape(len(residual), -1)
        left, sizes, right = np.linalg.svd(centred, full_matrices=False)
        best = left[:, :rank] * sizes[:rank] @ right[:rank]
        np.testing.assert_allclose(part.scores @ part.basis.reshape(rank, -1), best, atol=1e-12)
        np.testing.assert_allclose(part.dropped.ravel(), ((centred - best) ** 2).mean(0), atol=1e-12)
        np.testing.assert_allclose(part.mean, residual.mean(0))
