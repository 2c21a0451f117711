"""The peers of the suite. Each gets the runs on the top level's mesh, with repeats averaged."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.interpolate import RBFInterpolator, griddata
from scipy.ndimage import zoom
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import RidgeCV

from benchmarks import peers
from benchmarks.harness import Case

RANK = 16
# Above this, SMT's own advice is partial least squares, and a full MFK takes minutes.
MANY_INPUTS = 10


def _on_top_mesh(case: Case, level: int) -> np.ndarray:
    fields, top = case.ys[level], case.ys[-1]
    if case.coords is None or level == len(case.ys) - 1:
        factors = np.divide(top.shape[1:], fields.shape[1:])
        return zoom(fields, [1, *factors], order=1, mode="nearest").reshape(len(fields), -1)
    moved = partial(griddata, case.coords[level], fields.T, case.coords[-1])
    linear = moved("linear")
    return np.where(np.isnan(linear), moved("nearest"), linear).T


def _averaged(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, group = np.unique(x, axis=0, return_inverse=True)
    return distinct, np.stack([y[group == run].mean(0) for run in range(len(distinct))])


def _sklearn_gp(xs: list[np.ndarray], scores: list[np.ndarray]) -> peers.Posterior:
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(xs[0].shape[1])) + kernels.WhiteKernel(1e-4, (1e-10, 1))
    process = GaussianProcessRegressor(kernel, normalize_y=True).fit(xs[0], scores[0])
    return lambda x: (process.predict(x)[:, None], np.zeros((len(x), 1)))


def _ridges(xs: list[np.ndarray], ys: list[np.ndarray], x: np.ndarray) -> np.ndarray:
    """Each level is the one below plus a linear function of the inputs."""
    fits: list[RidgeCV] = []
    for own, fields in zip(xs, ys, strict=True):
        fits.append(RidgeCV(np.logspace(-4, 3, 15)).fit(own, fields - sum(fit.predict(own) for fit in fits)))
    return sum(fit.predict(x) for fit in fits)


def _predictions(case: Case) -> Iterator[tuple[str, np.ndarray]]:
    levels = [_averaged(x, _on_top_mesh(case, level)) for level, x in enumerate(case.xs)]
    (xs, ys), (runs, inputs) = map(list, zip(*levels, strict=True)), levels[-1][0].shape
    yield "ridge", _ridges(xs, ys, case.x)
    yield (
        "POD-RBF",
        RBFInterpolator(xs[-1], ys[-1], kernel="thin_plate_spline" if runs > inputs + 1 else "linear")(case.x),
    )
    yield "scikit-learn", peers.glue(_sklearn_gp, xs[-1:], ys[-1:], min(RANK, runs - 1))(case.x)[0]
    if runs <= 2:  # SMT refuses such a design.
        return
    with suppress(ValueError, np.linalg.LinAlgError):
        yield "SMT", peers.glue(partial(peers.smt_mfk, reduced=inputs > MANY_INPUTS), xs, ys, RANK)(case.x)[0]


def best_peer(case: Case) -> tuple[float, str]:
    """The lowest RMSE of any peer on the test runs, and that peer's name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = case.truth.reshape(len(case.x), -1)
        errors = [(np.mean((mean - truth) ** 2) ** 0.5, name) for name, mean in _predictions(case)]
    return min(error for error in errors if np.isfinite(error[0]))
