"""A user's own kernel, in every call."""

import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, RationalQuadratic, WhiteKernel

import dcjax
from dcjax import Config, kernels
from tests import toys

KEY = jax.random.key(0)


class Cycle(NamedTuple):
    """Periodic in one column."""

    log_length: Any
    period: Any
    column: int = 0

    def __call__(self, a, b):
        lag = a[:, self.column, None] - b[None, :, self.column]
        return jnp.exp(-2 * (jnp.sin(jnp.pi * lag / self.period) / jnp.exp(self.log_length)) ** 2)


class Smooth(NamedTuple):
    log_length: Any

    def __call__(self, a, b):
        return kernels.squared_exponential(a[:, 2:], b[:, 2:], jnp.exp(self.log_length))


def tide(x):
    """Of the hour, of an input that never varies, and of a depth."""
    return np.exp(np.cos(2 * np.pi * x[:, :1] / 24 + np.linspace(0, 2, 9))) * (1 + x[:, 2:] / 50)


def inputs(first, last, count, seed):
    return np.random.default_rng(seed).uniform([first, 7, 10], [last, 7, 30], (count, 3))


KERNEL = kernels.Product(Cycle(0.0, 24.5), Smooth(np.array([3.0])))
X, LATER = inputs(1000, 1060, 48, 0), inputs(1060, 1085, 20, 1)
XS, YS = [X, X[:12]], [0.8 * tide(X) + 0.01 * X[:, 2:], tide(X[:12])]


@pytest.fixture(scope="module")
def tides():
    return dcjax.fit(XS, YS, Config(kernel=KERNEL, rank=6))


@pytest.mark.slow
def test_it_is_trained_in_the_users_units_and_goes_on_beyond_the_runs(tides):
    found, built_in = (dcjax.predict(one, LATER) for one in (tides, dcjax.fit(XS, YS, Config(rank=6))))
    error, covered = toys.judged(found, tide(LATER))
    assert error < 0.02
    assert toys.judged(built_in, tide(LATER))[0] > 0.5
    assert covered > 0.88
    assert toys.width(found, tide(LATER)) < 8
    assert "period=24.0" in dcjax.summary(tides)


class Rational(NamedTuple):
    log_length: float
    log_shape: float

    def __call__(self, a, b):
        squared, shape = ((a[:, None] - b[None]) ** 2).sum(2), jnp.exp(self.log_shape)
        return (1 + squared / (2 * shape * jnp.exp(2 * self.log_length))) ** -shape


def test_the_papers_model_of_one_number_is_scikit_learns():
    rng = np.random.default_rng(0)
    x, query = rng.uniform(0, 10, (40, 2)), rng.uniform(0, 10, (20, 2))
    y = rng.multivariate_normal(np.zeros(40), RationalQuadratic(1.5, alpha=0.2)(x) + 0.01 * np.eye(40))
    model = dcjax.fit([x], [y], Config(kernel=Rational(0.0, 0.0), without=Config.paper().without))
    peer = GaussianProcessRegressor(ConstantKernel() * RationalQuadratic() + WhiteKernel(1e-2), normalize_y=True).fit(
        x, y
    )
    (mean, std), found = peer.predict(query, return_std=True), dcjax.predict(model, query)
    assert model.loss == pytest.approx(-peer.log_marginal_likelihood_value_, abs=0.1)
    assert np.max(abs(found.mean - mean) / std) < 0.2
    np.testing.assert_allclose(found.std, std, rtol=0.1)


def test_a_file_takes_it_as_a_template(tides, model, tmp_path):
    dcjax.save(tides, path := tmp_path / "model.npz")
    loaded = dcjax.load(path, kernel=kernels.Product(Cycle(9.0, 1.0), Smooth(np.zeros(1))))
    np.testing.assert_array_equal(dcjax.predict(loaded, LATER), dcjax.predict(tides, LATER))
    assert loaded.config == tides.config
    wrong = {
        "pass an instance of it as kernel=": None,
        "float leaves of shapes": Cycle(0.0, 1.0),
        "gives other values": kernels.Sum(KERNEL.first, KERNEL.second),
        "other values": kernels.Product(Cycle(0.0, 1.0, column=2), KERNEL.second),
    }
    for cause, kernel in wrong.items():
        with pytest.raises(ValueError, match=cause):
            dcjax.load(path, kernel=kernel)
    dcjax.save(model, path)
    with pytest.raises(ValueError, match="built-in kernels"):
        dcjax.load(path, kernel=KERNEL)


@pytest.mark.slow
def test_draws_have_the_predicted_moments_and_the_period(tides):
    x = np.vstack([LATER[:3], LATER[:1] - [24, 0, 0]])
    prediction = dcjax.predict(tides, x)
    functions = jax.lax.map(lambda key: dcjax.sample_function(tides, key)(x), jax.random.split(KEY, 300))
    for draws in (functions, dcjax.sample(tides, x, KEY, 300)):
        assert np.max(abs(draws.mean(0) - prediction.mean) / prediction.std) < 0.3
        np.testing.assert_allclose(draws.std(0), prediction.std, rtol=0.25)
    # Only a function repeats its nugget too.
    assert np.std(functions[:, 0] - functions[:, 3], axis=0).mean() < 0.5 * prediction.std[0].mean()


@pytest.mark.slow
def test_every_other_call_takes_it(tides):
    truth, x = tide(LATER), LATER
    means = [
        jax.jit(dcjax.predict_mean)(tides, x),
        dcjax.predict(tides, x, method="moments", known=0.8 * truth + 0.01 * x[:, 2:]).mean,
        dcjax.predict_mean(pickle.loads(pickle.dumps(tides)), x),
        dcjax.predict_mean(dcjax.refit(tides, [X, X[:13]], [YS[0], tide(X[:13])], train=True), x),
        jax.jit(lambda ys: dcjax.predict_mean(dcjax.refit(tides, XS, ys), x))(YS),
        dcjax.predict_mean(dcjax.fit_traceable(XS, YS, Config(kernel=KERNEL, rank=6, without=["selection"])), x),
        dcjax.predict_mean(dcjax.fit(XS, YS, Config(kernel=KERNEL, rank=6, sparse_above=40, inducing=40)), x),
    ]
    with jax.enable_x64(False):
        means.append(np.asarray(dcjax.predict_mean(tides, x)))
    for mean in means:
        assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.05 * truth.std()
    slope = jax.grad(lambda x: dcjax.predict_mean(tides, x).sum())(x[0])[2]
    assert slope == pytest.approx(truth[0].sum() / (50 + x[0, 2]), rel=0.05)
    assert dcjax.leave_one_out(tides, XS, YS, folds=2).rmse < 0.05 * truth.std()
    np.testing.assert_allclose(dcjax.propagate(tides, x).mean, truth.mean(0), rtol=0.02)
    assert dcjax.sobol_indices(tides, [1000, 7, 10], [1048, 7, 30], samples=256).overall_total[0] > 0.9
    assert np.argmax(dcjax.log_likelihood(tides, x, truth[4], 0.01)) == 4
    assert dcjax.suggest(tides, x, [1, 5]).gain > 0


@dataclass
class Unregistered:
    length: float

    def __call__(self, a, b):
        return a @ b.T / self.length


BAD = {
    "pass an instance": Cycle,
    "no pytree": Unregistered(1.0),
    "finite starting values": Cycle(np.nan, 1.0),
    "return a matrix": lambda a, b: (a * b).sum(1),
    "with jax.numpy": lambda a, b: np.exp(-np.abs(a[:, :1] - b[:, 0])),
    "positive semi-definite": lambda a, b: -a @ b.T,
    "not finite at the runs": lambda a, b: jnp.exp(a @ b.T),
    "out of bounds": Cycle(0.0, 24.0, column=3),
    "dcjax adds the noise": lambda a, b: KERNEL(a, b) + 0.1 * jnp.eye(len(a), len(b)),
    "its own two points": lambda a, b: kernels.squared_exponential(a, b, 1 + a.std(0)),
    "under the root": lambda a, b: jnp.exp(-jnp.sqrt(((a[:, None] - b[None]) ** 2).sum(2))),
}


@pytest.mark.parametrize(("remedy", "kernel"), BAD.items(), ids=BAD)
def test_a_kernel_that_cannot_work_is_refused(remedy, kernel):
    with pytest.raises((TypeError, ValueError), match=remedy):
        dcjax.fit(XS, YS, Config(kernel=kernel))
