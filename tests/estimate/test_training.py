"""The paper's model: its bases, its optimum, and the ways to reach it."""

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import dcjax
from dcjax import Config
from tests import toys


def standardised(model, x):
    return (x - np.asarray(model.box.centre)) / np.asarray(model.box.radius)


def scores(y, rank):
    left, sizes, right = np.linalg.svd((y - y.mean(0)).reshape(len(y), -1), full_matrices=False)
    return left[:, :rank] * len(y) ** 0.5, sizes[:rank, None] * right[:rank] / len(y) ** 0.5


def peer_process(theta, points, values):
    *precisions, amplitude, noise = np.exp(theta)
    kernel = ConstantKernel(amplitude) * RBF(np.power(precisions, -0.5)) + WhiteKernel(noise)
    return GaussianProcessRegressor(kernel, alpha=2e-13 * amplitude, optimizer=None).fit(points, values)


def test_the_paper_model_is_residual_pca_and_product_kernels(data, paper):
    """Rebuilt from NumPy and scikit-learn alone, with only the hyperparameters taken over."""
    (xs, ys), query = data, standardised(paper, toys.QUERY)
    points, mean, loss = standardised(paper, xs[0]), 0, 0
    for level, residual in zip(paper.levels, (ys[0], ys[1] - ys[0][:8]), strict=True):
        values, basis = scores(residual, 3)
        peers = [
            peer_process(theta, points, z) for theta, z in zip(level.posterior.kernels[0].theta, values.T, strict=True)
        ]
        latents = np.stack([peer.predict(query) for peer in peers], axis=1)
        mean += residual.mean(0) + (latents @ basis).reshape(-1, *toys.SHAPE)
        loss -= sum(peer.log_marginal_likelihood_value_ for peer in peers)
        points, query = np.c_[points, values][:8], np.c_[query, latents]
    np.testing.assert_allclose(dcjax.predict_mean(paper, toys.QUERY), mean, atol=1e-4)
    assert paper.loss == pytest.approx(loss, abs=0.5)
    assert paper.converged
    assert paper.iterations >= 1


@pytest.mark.slow
def test_the_optimum_is_no_worse_than_scipy_from_the_same_starts():
    (x,), (y,) = toys.runs(20)
    y = y + np.random.default_rng(0).normal(0, 0.01, y.shape)
    model = dcjax.fit([x], [y], Config.paper(rank=4))
    prior = jax.tree.map(lambda leaf: np.asarray(leaf[0]), model.levels[0].posterior.priors[0])
    best = 0
    for z in scores(y, 4)[0].T:

        def loss(theta, z=z):
            return -peer_process(theta, standardised(model, x), z).log_marginal_likelihood_value_

        box = np.c_[prior.lower, prior.upper]
        best += min(minimize(loss, start, method="L-BFGS-B", bounds=box).fun for start in prior.starts)
    assert model.loss <= best + 0.25


@pytest.mark.parametrize(("rank", "expected"), [(2, [2, 2]), ([4, 1], [4, 1]), (10, [10, 7])])
def test_rank_as_a_count(data, rank, expected):
    xs, ys = data
    ys = [ys[0], ys[1] + np.random.default_rng(0).normal(0, 0.01, ys[1].shape)]
    assert [int(level.diagnostics.rank) for level in dcjax.fit(xs, ys, Config.paper(rank)).levels] == expected


@pytest.mark.parametrize("share", [0.5, 0.999])
def test_rank_as_a_share_is_the_least_that_keeps_it(data, share):
    xs, ys = data
    energy = np.cumsum(np.sum(scores(ys[0], 24)[1] ** 2, axis=1))
    assert dcjax.fit(xs, ys, Config.paper(share)).levels[0].diagnostics.rank == np.sum(energy < share * energy[-1]) + 1


def test_a_shared_kernel_serves_a_whole_level(data):
    model = dcjax.fit(*data, Config.paper(rank=6, shared=True))
    assert [len(level.posterior.kernels[0].theta) for level in model.levels] == [1, 1]
    assert toys.error(model) < toys.error(dcjax.fit(data[0][1:], data[1][1:], model.config))


def test_an_optax_optimiser_can_take_the_joint_run(data, paper):
    model = dcjax.fit(*data, Config.paper(rank=3), optimizer=optax.adam(0.05))
    assert model.loss == pytest.approx(paper.loss, abs=1.5)
    assert model.iterations > paper.iterations
    with pytest.raises(TypeError, match="optax"):
        dcjax.fit(*data, Config.paper(rank=3), optimizer="adam")


def test_the_iteration_limit_is_reported(data):
    model = dcjax.fit(*data, Config.paper(rank=3, max_iterations=2), optimizer=optax.adam(0.05))
    assert model.iterations == 2
    assert not model.converged


@pytest.mark.slow
def test_training_sits_inside_a_users_jit(data, paper):
    @jax.jit
    def pipeline(xs, ys):
        model = dcjax.fit_traceable(xs, ys, Config.paper(rank=3))
        return dcjax.predict(model, toys.QUERY), model.loss, model.converged

    (xs, ys), truth = data, toys.field(toys.QUERY)
    prediction, loss, converged = pipeline(xs, ys)
    assert converged
    assert loss <= paper.loss + 2
    assert dcjax.metrics.rmse(prediction.mean, truth) < 1.1 * toys.error(paper)

    prediction, loss, converged = pipeline([xs[0], xs[1] + 0.1], ys)
    assert not converged
    assert loss == np.inf
    assert np.isinf(prediction.var).all()
    with pytest.raises(TypeError, match="fit_traceable"):
        jax.jit(dcjax.fit)(xs, ys)


@pytest.mark.parametrize("train", [False, True])
def test_refit_takes_in_a_new_run(model, train):
    xs, ys = toys.runs(24, 9)
    again = dcjax.refit(model, xs, ys, train=train)
    before, after = (abs(dcjax.predict_mean(one, xs[1][-1]) - ys[1][-1]).max() for one in (model, again))
    assert after < before / 2 + 1e-4
    assert toys.error(again) < 1.25 * toys.error(dcjax.fit(xs, ys))
    kept = np.array_equal(again.levels[1].posterior.kernels[0].theta[0], model.levels[1].posterior.kernels[0].theta[0])
    assert train or kept


@pytest.mark.slow
def test_a_large_level_turns_sparse_and_stays_accurate():
    model = dcjax.fit(*toys.runs(1100, 16), Config(rank=8, inducing=64))
    assert len(model.levels[0].posterior.points) == 64
    prediction = dcjax.predict(model, toys.QUERY)
    assert toys.error(model) < 0.01
    assert dcjax.metrics.coverage(*prediction, toys.field(toys.QUERY)) > 0.85
    assert toys.width(prediction) < 3
