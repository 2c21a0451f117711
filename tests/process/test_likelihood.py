"""What `fit` trains on, against SciPy, finite differences and the textbook's formulas."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern as PeerMatern

import dcjax
from dcjax import gp, kernels
from dcjax._estimate.processes import Latents, build_processes
from dcjax._process import curvature
from dcjax._process.forms import Axes, Candidate, Form, even_shares
from dcjax._process.inducing import bound, condition_sparse, sparse_moments
from dcjax._process.input_maps import Bend
from dcjax._process.kernel import prior_variance
from dcjax._process.likelihood import loss_and_gradient, observed_covariance
from dcjax._process.priors import kernel_and_prior
from dcjax._process.terms import SMOOTHEST
from dcjax._runtime.trees import rows_of


def posed(runs, form, config, width=3, pooled=True):
    """One process of two latents, at hyperparameters away from the prior's mean."""
    points = np.random.default_rng(0).uniform(-1, 1, (runs, width))
    values = np.c_[np.sin(points.sum(1)), np.cos(points[:, 1])]
    latents = Latents(Axes(points, np.array([0.7, 0.3])), values, np.array([1.0, 0.5]), np.full(values.shape, 1e-3))
    process = rows_of(build_processes(latents, [Candidate("tested", form, pooled)], config).stacks[0], 0)
    prior = process.data.prior
    return process.at(
        (prior.mean + np.random.default_rng(1).normal(0, 0.5, len(prior.mean))).clip(prior.lower, prior.upper)
    )


def prior_of(inputs, form):
    described = Candidate("tested", form).described(
        Axes(np.zeros((1, inputs + 2)), even_shares(inputs)), dcjax.Config()
    )
    return kernel_and_prior(described)[1]


@pytest.mark.parametrize("smoothness", [1.5, 2.5, np.inf])
def test_matern_is_scikit_learns(smoothness):
    a, b = np.random.default_rng(0).normal(size=(2, 7, 3))
    expected = 2 * PeerMatern([0.5, 1, 2], nu=smoothness)(a, b)
    np.testing.assert_allclose(kernels.matern(a, b, np.array([0.5, 1, 2]), 2.0, smoothness), expected, rtol=1e-12)


def test_the_papers_loss_is_the_normal_density_of_the_product_kernel():
    process = posed(15, Form(SMOOTHEST, True, True), dcjax.Config.paper(), width=5, pooled=False)
    kernel, points = process.kernel.kernel, process.data.points[:15]
    squared = ((points[:, None] - points[None]) ** 2) @ np.exp(kernel.log_precision)
    matrix = np.exp(kernel.log_amplitude - squared / 2) + (np.exp(process.kernel.log_noise) + 1e-3) * np.eye(15)
    expected = stats.multivariate_normal(cov=matrix).logpdf(process.data.targets[:15, 0])
    assert loss_and_gradient(process)[0] == pytest.approx(-expected, rel=1e-7)


@pytest.mark.parametrize(("smoothness", "runs"), [(SMOOTHEST, 12), (2.5, 12), (1.5, 12), (2.5, gp.LARGEST_SOLVE + 30)])
def test_the_gradient_is_the_slope_of_the_loss(smoothness, runs):
    process = posed(runs, Form(smoothness, True, True, tied=0.5), dcjax.Config())
    evaluate, theta = jax.jit(lambda theta: loss_and_gradient(process.at(theta))), process.kernel.theta
    axes, step = np.eye(len(theta))[process.data.prior.lower < process.data.prior.upper], 1e-2
    # Central differences of the sixth order.
    weights = np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * step)
    expected = [np.dot(weights, [evaluate(theta + k * step * axis)[0] for k in range(-3, 4)]) for axis in axes]
    np.testing.assert_allclose(axes @ evaluate(theta)[1], expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("curvature", [-0.9, -1e-9, 0, 1e-5, 0.4])
def test_a_bend_is_a_logarithm_that_goes_on_straight(curvature):
    def bent(u, parameter=None):
        parameter = np.arctanh([curvature]) if parameter is None else parameter
        return Bend(parameter, np.array(2.0))(u[:, None])[:, 0]

    inside, far = np.linspace(-1, 1, 9), np.array([-40, -30, -20, 20, 30, 40.0])
    expected = np.log1p(curvature * inside) / curvature if curvature else inside
    np.testing.assert_allclose(bent(inside), expected, atol=1e-7)
    slopes = approx_fprime(np.arctanh([curvature]) - 5e-4, lambda parameter: bent(inside, parameter), 1e-3)[:, 0]
    np.testing.assert_allclose(jax.jacrev(bent, 1)(inside, np.arctanh([curvature]))[:, 0], slopes, atol=1e-6)
    if abs(curvature) > 0.1:
        np.testing.assert_allclose(np.diff(np.reshape(bent(far), (2, 3)), 2), 0, atol=1e-9)


@pytest.mark.slow
def test_the_curvature_is_the_average_information():
    process = posed(24, Form(2.5, True, True, tied=0.5), dcjax.Config())

    def matrix(theta):
        return observed_covariance(process.at(theta))[0]

    theta, data = process.kernel.theta, process.data
    inverse = np.linalg.inv(matrix(theta))
    moves = np.einsum("ijp,jc->icp", jax.jacfwd(matrix)(theta), inverse @ data.targets * data.weights**0.5)
    root = curvature.information_root(process, matrix(theta))
    np.testing.assert_allclose(
        root.T @ root, np.einsum("icp,ij,jcq->pq", moves, inverse, moves) / 2, rtol=1e-6, atol=1e-8
    )


@pytest.mark.parametrize("inputs", [5, 100], ids=["matrix", "Woodbury"])
def test_a_step_solves_with_the_whole_curvature_along_the_free_axes(inputs):
    prior = prior_of(inputs, Form(2.5, True, True, tied=0.75))
    rng, size = np.random.default_rng(0), len(prior.mean)
    root, (ridge, right), free = rng.normal(0, 30, (30, size)), rng.random((2, size)), rng.random(size) < 0.8
    whole = root.T @ root + jax.hessian(prior.loss)(prior.mean)
    found = np.asarray(curvature.solve_curvature(root, prior, free, ridge, right))
    expected = np.linalg.solve((whole + np.diag(ridge))[free][:, free], right[free])
    np.testing.assert_allclose(found[free], expected, rtol=1e-6, atol=1e-9)
    assert not found[~free].any()


def test_tied_axes_share_that_part_of_their_prior_variance():
    prior = prior_of(3, Form(2.5, True, True, tied=0.75))
    free = prior.lower < prior.upper
    covariance = np.linalg.inv(jax.hessian(prior.loss)(prior.mean)[free][:, free])
    # Three bends come first, then the precisions of three inputs and two features.
    np.testing.assert_allclose(covariance[3, 2:9], 3**2 * np.array([0, 1, 0.75, 0.75, 0, 0, 0]), atol=1e-12)
    np.testing.assert_allclose(covariance[1, :4], 0.5**2 * np.array([0, 0.25, 0, 0]), atol=1e-12)


def test_inducing_points_at_the_data_give_the_exact_posterior():
    kernel, data = posed(24, Form(2.5), dcjax.Config(), width=2, pooled=False)
    kernel = kernel.at(np.r_[kernel.theta[:3], 1.0, 1.0, kernel.theta[5:-1], -5.0])
    u, z, new = data.points, data.targets[:, 0], data.points[:5] / 2
    matrix = kernel(u, u) + (np.exp(-5.0) + 1e-3) * np.eye(24)
    exact = gp.posterior(matrix, z, kernel(new, u), prior_variance(kernel, new))
    mean, variance = sparse_moments(kernel, new, u, jax.jit(condition_sparse)(kernel, data, u))
    np.testing.assert_allclose(mean[:, 0], exact[0], atol=1e-7)
    np.testing.assert_allclose(variance, exact[1] + np.exp(-5.0), atol=1e-7)
    expected = -float(gp.log_marginal_likelihood(matrix, z))
    assert bound(kernel, data, u, np.arange(24)) == pytest.approx(expected, abs=1e-5)
