"""What users glue together today: principal components of all runs, and a peer's model of each score."""

from collections.abc import Callable
from functools import partial

import numpy as np
from smt.applications.mfk import MFK
from smt.applications.mfkpls import MFKPLS

Posterior = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def smt_mfk(xs: list[np.ndarray], scores: list[np.ndarray], reduced: bool = False) -> Posterior:
    """SMT's multi-fidelity kriging, with its quickest settings. `reduced` takes two directions, by least squares."""
    kind = partial(MFKPLS, n_comp=2, theta0=np.ones(2)) if reduced else partial(MFK, theta0=np.ones(xs[0].shape[1]))
    kriging = kind(n_start=1, hyper_opt="Cobyla", print_global=False)
    for name, x, score in zip([*range(len(xs) - 1), None], xs, scores, strict=True):
        kriging.set_training_values(x, score, name=name)
    kriging.train()
    return lambda x: (kriging.predict_values(x), kriging.predict_variances(x))


def emukit_nargp(xs: list[np.ndarray], scores: list[np.ndarray]) -> Posterior:
    """emukit's NARGP, with one start."""
    # Here, so that SMT can be timed on a Python for which GPy has no wheel.
    import GPy
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.models import non_linear_multi_fidelity_model as nonlinear

    terms = nonlinear.make_non_linear_kernels(GPy.kern.RBF, len(xs), xs[0].shape[1], ARD=True)
    nargp = nonlinear.NonLinearMultiFidelityModel(
        *convert_xy_lists_to_arrays(xs, scores), len(xs), terms, optimization_restarts=1
    )
    nargp.optimize()
    return lambda x: nargp.predict(np.insert(x, x.shape[1], len(xs) - 1, axis=1))


def glue(peer: Callable[..., Posterior], xs: list[np.ndarray], ys: list[np.ndarray], rank: int = 16) -> Posterior:
    """A predictor of the flattened field's mean and variance."""
    stacked, origin, width = np.concatenate(ys).reshape(sum(map(len, ys)), -1), xs[0].min(0), np.ptp(xs[0], axis=0)
    offset, root = stacked.mean(0), np.sqrt(len(stacked))
    left, sizes, right = np.linalg.svd(stacked - offset, full_matrices=False)
    loadings, cuts = sizes[:rank, None] * right[:rank] / root, np.cumsum([len(x) for x in xs])[:-1]
    units = [(x - origin) / width for x in xs]
    posteriors = [peer(units, np.split(root * left[:, [r]], cuts)) for r in range(rank)]

    def predict(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, variances = map(np.hstack, zip(*(one((x - origin) / width) for one in posteriors), strict=True))
        return offset + means @ loadings, variances.clip(0) @ loadings**2

    return predict
