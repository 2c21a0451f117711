"""Kernels and the likelihood, against scikit-learn and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

from dcjax import gp, kernels

RNG = np.random.default_rng(0)
A, B, LENGTHS = RNG.uniform(-1, 1, (15, 3)), RNG.uniform(-1, 1, (7, 3)), np.array([0.7, 1.3, 2.0])
Y = np.sin(3 * A[:, 0]) + A[:, 1] * A[:, 2]
STATIONARY = [(kernels.squared_exponential, RBF(LENGTHS)), (kernels.matern52, Matern(LENGTHS, nu=2.5))]


@pytest.mark.parametrize(("ours", "theirs"), STATIONARY)
def test_likelihood_and_posterior_match_scikit_learn(ours, theirs):
    peer = GaussianProcessRegressor(2.0 * theirs, alpha=1e-3, optimizer=None).fit(A, Y)
    covariance = ours(A, A, LENGTHS, 2.0) + 1e-3 * np.eye(len(A))
    mean, variance = gp.posterior(covariance, Y, ours(B, A, LENGTHS, 2.0), np.full(len(B), 2.0))
    expected, deviation = peer.predict(B, return_std=True)
    assert gp.log_marginal_likelihood(covariance, Y) == pytest.approx(peer.log_marginal_likelihood_value_)
    np.testing.assert_allclose(mean, expected, atol=1e-9)
    np.testing.assert_allclose(variance, deviation**2, atol=1e-9)


def test_linear_and_product_kernels_match_scikit_learn():
    np.testing.assert_allclose(kernels.linear(A, B, LENGTHS**2), DotProduct(0)(A * LENGTHS, B * LENGTHS))
    pairs = [(part[..., :2], part[..., 2:]) for part in (A, B, LENGTHS)]
    np.testing.assert_allclose(kernels.product(*pairs, 3.0), 3 * RBF(LENGTHS)(A, B))


@pytest.mark.parametrize("kernel", [kernels.squared_exponential, kernels.matern52])
def test_likelihood_gradient_matches_finite_differences(kernel):
    def likelihood(lengths):
        return gp.log_marginal_likelihood(kernel(A, A, lengths) + 1e-2 * np.eye(len(A)), Y)

    np.testing.assert_allclose(jax.grad(likelihood)(LENGTHS), approx_fprime(LENGTHS, likelihood), rtol=1e-4)


def test_a_failed_factorisation_is_reported_and_is_never_nan():
    factor, jitter = gp.cholesky(jnp.ones((4, 4)))
    assert 0 < jitter < 1e-10
    np.testing.assert_allclose(factor @ factor.T, 1)
    indefinite = jnp.array([[1.0, 2.0], [2.0, 1.0]])
    assert gp.log_marginal_likelihood(indefinite, jnp.ones(2)) == -np.inf
    assert gp.posterior(indefinite, jnp.ones(2), jnp.ones((1, 2)), jnp.ones(1))[1] == np.inf


@pytest.mark.parametrize("inputs", [3, 61])
def test_a_distance_and_its_gradient_keep_their_digits_far_from_the_origin(inputs):
    a, b = 1e9 + np.random.default_rng(0).normal(size=(2, 5, inputs))
    weights = np.random.default_rng(1).normal(size=(5, 5))
    np.testing.assert_allclose(jax.jit(kernels.squared_distance)(a, b), cdist(a, b, "sqeuclidean"), rtol=1e-13)
    by_a, by_b = jax.jit(jax.grad(lambda a, b: (weights * kernels.squared_distance(a, b)).sum(), (0, 1)))(a, b)
    terms = 2 * weights[..., None] * (a[:, None] - b[None])
    np.testing.assert_allclose([by_a, by_b], [terms.sum(1), -terms.sum(0)], atol=1e-12)


def test_a_kernels_program_does_not_grow_with_the_inputs():
    def length(inputs):
        points = np.ones((4, inputs))
        return len(kernels.matern52.lower(points, points, points[0]).as_text().splitlines())

    assert length(480) == length(48)
