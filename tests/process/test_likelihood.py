"""What `fit` trains on, against the public equations and automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcjax
from dcjax import gp, kernels
from dcjax._estimate.candidates import Candidate, Latents, build_processes
from dcjax._process import curvature
from dcjax._process.inducing import bound, condition_sparse, sparse_moments
from dcjax._process.kernel import bend_derivative, covariance, embed, nugget, prior_variance
from dcjax._process.likelihood import evaluate, negative_log_posterior
from dcjax._process.priors import Form, kernel_and_prior
from dcjax.kernels import MATERN32, MATERN52, SQUARED_EXPONENTIAL


def posed(runs, candidate, config, width=3):
    """One process of two latents, at hyperparameters away from the prior's mean."""
    points = np.random.default_rng(0).uniform(-1, 1, (runs, width))
    values = np.c_[np.sin(points.sum(1)), np.cos(points[:, 1])]
    latents = Latents(points, np.array([0.7, 0.3]), values, np.array([1.0, 0.5]), np.full(values.shape, 1e-3))
    processes = build_processes(latents, [candidate], config)
    kernel, data = jax.tree.map(lambda leaf: leaf[0], (processes.kernels, processes.data))
    return kernel._replace(theta=kernel.theta + np.random.default_rng(1).normal(0, 0.5, len(kernel.theta))), data


def evaluated(kernel, data):
    """As `fit` does it: a stack of NumPy's arrays, around the compiled program."""
    found = evaluate(*jax.tree.map(lambda leaf: np.asarray(leaf)[None], (kernel, data)))
    return jax.tree.map(lambda leaf: leaf[0], found)


def test_the_papers_loss_is_the_public_likelihood_of_the_public_product_kernel():
    kernel, data = posed(
        15, Candidate(Form(SQUARED_EXPONENTIAL, True, True), shared=False), dcjax.Config.paper(), width=5
    )
    terms, pair = kernel.terms(5), (data.points[:15, :2], data.points[:15, 2:])
    matrix = kernels.product(pair, pair, tuple(np.split(terms.precision**-0.5, [2])), terms.amplitude)
    expected = gp.log_marginal_likelihood(matrix + (terms.noise + 1e-3) * np.eye(15), data.targets[:15, 0])
    assert evaluated(kernel, data).loss == pytest.approx(-float(expected), rel=1e-7)


@pytest.mark.parametrize(
    ("family", "runs"), [(SQUARED_EXPONENTIAL, 12), (MATERN52, 12), (MATERN32, 12), (MATERN52, gp.LARGEST_SOLVE + 30)]
)
def test_the_closed_form_gradient_is_that_of_the_plain_loss(family, runs):
    kernel, data = posed(runs, Candidate(Form(family, True, True, tied=0.5), shared=True), dcjax.Config())
    slope = jax.jit(jax.grad(lambda theta: negative_log_posterior(kernel._replace(theta=theta), data).loss))
    np.testing.assert_allclose(evaluated(kernel, data).gradient, slope(kernel.theta), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("bend", [-1.5, -1e-6, 0, 0.4])
def test_the_bends_derivative_holds_where_it_turns_straight(bend):
    kernel = posed(12, Candidate(Form(MATERN52)), dcjax.Config(), width=2)[0]
    kernel.theta[2:4], u = bend, np.linspace(-9, 9, 80).reshape(40, 2)
    along_bends = np.isin(np.arange(len(kernel.theta)), [2, 3]) * 1.0
    moved = jax.jit(lambda theta: embed(kernel._replace(theta=theta), u).points)
    expected = jax.jvp(moved, [kernel.theta], [along_bends])[1]
    np.testing.assert_allclose(bend_derivative(kernel, u), expected, rtol=1e-9, atol=1e-12)


def test_the_curvature_is_the_average_information():
    kernel, data = posed(24, Candidate(Form(MATERN52, True, True, tied=0.5), shared=True), dcjax.Config())

    def matrix(theta):
        moved = kernel._replace(theta=theta)
        return covariance(moved, data.points, data.points) + jnp.diag(nugget(moved, data.points, 24) + data.known_noise)

    inverse = np.linalg.inv(matrix(kernel.theta))
    moves = np.einsum("ijp,jc->icp", jax.jacfwd(matrix)(kernel.theta), inverse @ data.targets)
    expected = np.einsum("icp,ij,jcq->pq", moves, inverse, moves) / 2
    np.testing.assert_allclose(evaluated(kernel, data).information, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("inputs", "kept"), [(5, 22), (100, 30)], ids=["matrix", "root"])
def test_a_step_solves_with_the_whole_curvature_along_the_free_axes(inputs, kept):
    prior = kernel_and_prior(np.full(inputs, 1 / inputs), 2, Form(MATERN52, True, True, tied=0.75), dcjax.Config())[1]
    rng, size = np.random.default_rng(0), len(prior.mean)
    root, (ridge, right), free = rng.normal(0, 30, (30, size)), rng.random((2, size)), rng.random(size) < 0.8
    information, whole = (
        np.asarray(curvature.information_from(root)),
        root.T @ root + jax.hessian(prior.loss)(prior.mean),
    )
    assert information.shape == (kept, size)
    np.testing.assert_allclose(curvature.curvature_diagonal(information, prior), np.diag(whole))
    found = curvature.solve_curvature(information, prior, free, ridge, right)
    expected = np.linalg.solve((whole + np.diag(ridge))[free][:, free], right[free])
    np.testing.assert_allclose(found[free], expected, rtol=1e-6, atol=1e-9)
    assert not found[~free].any()


def test_tied_axes_share_that_part_of_their_prior_variance():
    prior = kernel_and_prior(np.full(3, 1 / 3), 2, Form(MATERN52, True, True, tied=0.75), dcjax.Config())[1]
    covariance = np.linalg.inv(jax.jacfwd(prior.gradient)(prior.mean))
    np.testing.assert_allclose(covariance[0, :6], 3**2 * np.array([1, 0.75, 0.75, 0, 0, 0]), atol=1e-12)
    np.testing.assert_allclose(covariance[5, 4:8], 0.5**2 * np.array([0, 0.25, 0, 0]), atol=1e-12)


def test_inducing_points_at_the_data_give_the_exact_posterior():
    kernel, data = posed(24, Candidate(Form(MATERN52, False, False), shared=False), dcjax.Config(), width=2)
    kernel = kernel._replace(theta=np.r_[1.0, 1.0, kernel.theta[2:-1], -5.0])
    u, z, new = data.points, data.targets[:, 0], data.points[:5] / 2
    matrix = covariance(kernel, u, u) + (np.exp(-5.0) + 1e-3) * np.eye(24)
    exact = gp.posterior(matrix, z, covariance(kernel, new, u), prior_variance(kernel, new))
    mean, variance = sparse_moments(kernel, new, u, jax.jit(condition_sparse)(kernel, data, u))
    np.testing.assert_allclose(mean[:, 0], exact[0], atol=1e-7)
    np.testing.assert_allclose(variance, exact[1] + np.exp(-5.0), atol=1e-7)
    expected = -float(gp.log_marginal_likelihood(matrix, z))
    assert bound(kernel, data, u, np.arange(24)) == pytest.approx(expected, abs=1e-5)


def test_a_process_with_one_column_keeps_its_family():
    kernel, data = posed(12, Candidate(Form(MATERN52, True, True), shared=False), dcjax.Config.paper())
    assert data.targets.shape[1] == 1
    expected = float(jax.jit(negative_log_posterior)(kernel, data).loss)
    assert evaluated(kernel, data).loss == pytest.approx(expected, rel=1e-9)
