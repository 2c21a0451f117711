"""Kernel ridge regression over the runs, in NumPy: a quick judge of what a whole fit would gain."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from dcjax.kernels import MATERN52, correlation

# The length scales and the nuggets that are tried.
LENGTHS = (0.5, 1.5, 4.5)
NUGGETS = (1e-8, 1e-6, 1e-4, 1e-2, 0.3)


def run_kernel(inputs: Float[np.ndarray, "runs inputs"], length: float = 1.5) -> Float[np.ndarray, "runs runs"]:
    """A linear trend, plus a Matérn kernel of smoothness 5/2."""
    return inputs @ inputs.T + correlation(cdist(inputs, inputs, "sqeuclidean") / length**2, MATERN52)


def left_out_predictor(inputs: Float[np.ndarray, "runs inputs"]) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the runs' fields to their leave-one-out predictions, with the kernel that suits them best."""
    misses = []
    for length in LENGTHS:
        values, vectors = np.linalg.eigh(run_kernel(inputs, length) + 1)
        for nugget in NUGGETS:
            precision = vectors / (values.clip(0) + nugget) @ vectors.T
            misses.append(precision / precision.diagonal()[:, None])

    def predict(fields: Float[np.ndarray, "runs *field"]) -> Float[np.ndarray, "runs *field"]:
        anomalies = (fields - fields.mean(0)).reshape(len(fields), -1)
        gram = anomalies @ anomalies.T
        best = min(misses, key=lambda miss: np.sum(miss @ gram * miss))
        return fields - (best @ anomalies).reshape(fields.shape)

    return predict
