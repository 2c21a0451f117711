"""The rivals, against scikit-learn, SMT, emukit and dense algebra."""

import warnings
from functools import reduce

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.manifold import Isomap

from dcjax import baselines
from dcjax.baselines import _hogp, _manifold
from dcjax.metrics import rmse
from tests import toys

TRUTH = toys.field(toys.QUERY)
CHEAP, NEW = np.linspace(0, 1, 21)[:, None], np.linspace(0.02, 0.98, 30)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore")


def predicted(method, xs, ys, rank, x=toys.QUERY):
    return np.asarray(baselines.predict(baselines.fit(method, xs, ys, rank), x))


def test_pca_gp_matches_scikit_learn():
    (x,), (y,) = toys.runs(24)
    pca = PCA(4).fit(y.reshape(24, -1))
    kernel = ConstantKernel(1, (1e-3, 1e5)) * RBF([0.5, 1.0]) + WhiteKernel(1e-6, (1e-12, 1))
    peers = [
        GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0).fit(x, z)
        for z in pca.transform(y.reshape(24, -1)).T
    ]
    theirs = pca.inverse_transform(np.stack([peer.predict(toys.QUERY) for peer in peers], 1)).reshape(TRUTH.shape)
    assert rmse(predicted("PCA-GP", [x], [y], 4), theirs) < 0.1 * rmse(theirs, TRUTH)


def test_ar1_matches_smt():
    from smt.applications.mfk import MFK

    def fine(x):
        return np.sin(9 * x) * 2 + np.cos(3 * x)

    peer = MFK(theta0=[1.0], print_global=False)
    peer.set_training_values(CHEAP, np.sin(9 * CHEAP), name=0)
    peer.set_training_values(CHEAP[::4], fine(CHEAP[::4]))
    peer.train()
    ours = predicted("AR1", [CHEAP, CHEAP[::4]], [np.sin(9 * CHEAP), fine(CHEAP[::4])], 1, NEW)
    assert rmse(ours, peer.predict_values(NEW)) < 0.02
    assert rmse(ours, fine(NEW)) < 1.5 * rmse(peer.predict_values(NEW), fine(NEW)) + 1e-3


@pytest.mark.slow
def test_nargp_matches_emukit_where_ar1_fails():
    import GPy
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.models import non_linear_multi_fidelity_model as nonlinear

    def fine(x):
        return (x - 2**0.5) * np.sin(8 * np.pi * x) ** 2

    cheap = np.linspace(0, 1, 57)[:, None]
    xs = [cheap, cheap[::4]]
    ys = [np.sin(8 * np.pi * cheap), fine(xs[1])]
    np.random.seed(0)  # noqa: NPY002  emukit draws from the global generator.
    kernels = nonlinear.make_non_linear_kernels(GPy.kern.RBF, 2, 1)
    peer = nonlinear.NonLinearMultiFidelityModel(
        *convert_xy_lists_to_arrays(xs, ys), 2, kernels, optimization_restarts=3
    )
    for level in peer.models:
        level.Gaussian_noise.variance.fix(1e-8)
    peer.optimize()
    theirs = peer.predict(np.c_[NEW, np.ones(len(NEW))])[0]
    ours = predicted("NARGP", xs, ys, 1, NEW)
    assert rmse(ours, theirs) < 0.02
    assert rmse(ours, fine(NEW)) < rmse(predicted("AR1", xs, ys, 1, NEW), fine(NEW)) / 10


def test_hogp_algebra_matches_the_dense_formula():
    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(5, 2)), rng.normal(size=(5, 3, 4)), rng.normal(size=(2, 2))
    theta = {"features": [rng.normal(size=(n, 2)) for n in (3, 4)], "lengths": np.array([0.1, 0.4]), "noise": -2.0}

    def dense(theta):
        matrices, noise = _hogp.factors(theta, x)
        return reduce(jax.numpy.kron, matrices) + noise * np.eye(y.size)

    def dense_loss(theta):
        variance = y.ravel() @ jax.numpy.linalg.solve(dense(theta), y.ravel()) / y.size
        return (
            -jax.scipy.stats.multivariate_normal.logpdf(y.ravel(), np.zeros(y.size), variance * dense(theta)) / y.size
        )

    found, expected = _hogp.loss_and_gradient(theta, x, y), jax.jit(jax.value_and_grad(dense_loss))(theta)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
    cross = reduce(np.kron, [RBF(np.exp(theta["lengths"]))(new, x), *_hogp.factors(theta, x)[0][1:]])
    np.testing.assert_allclose(
        _hogp.posterior_mean(theta, x, y, new).ravel(), cross @ np.linalg.solve(dense(theta), y.ravel())
    )


def test_the_isomap_embedding_matches_scikit_learn():
    points = toys.runs(24)[1][0].reshape(24, -1)
    theirs = Isomap(n_neighbors=5, n_components=2, eigen_solver="dense").fit_transform(points)
    np.testing.assert_allclose(abs(_manifold._isomap(points, 5)[:, :2]), abs(theirs), atol=1e-8)


def test_the_pre_image_rebuilds_a_point_from_its_neighbours():
    points = stats.qmc.Halton(2, seed=0).random(30)
    weights = _manifold.pre_image(points, np.array([[0.4, 0.6]]), 4)
    assert np.count_nonzero(weights) == 4
    np.testing.assert_allclose(weights @ np.c_[points, np.ones(30)], [[0.4, 0.6, 1]], atol=1e-5)


@pytest.mark.parametrize("method", baselines.SINGLE_FIDELITY + baselines.MULTI_FIDELITY)
def test_every_rival_learns_the_field(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rmse(predicted(method, *toys.runs(24, 24), 4), TRUTH) < 0.3 * TRUTH.std()
