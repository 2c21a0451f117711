"""Kriging over the runs with a kernel that is not trained: quick judgements of what a whole fit would find."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._runtime.arrays import namespace, ratio
from dcjax.kernels import correlation

# The length scales and the nuggets that are tried.
LENGTHS = (0.5, 1.5, 4.5)
NUGGETS = (1e-8, 1e-6, 1e-4, 1e-2, 0.3)


def run_kernel(
    x: Float[Any, "runs inputs"], length: float = 1.5, variance: float = 1, slope: float = 1
) -> Float[Any, "runs runs"]:
    """A linear trend, plus a Matérn kernel of smoothness 5/2."""
    inner = x @ x.T
    squared = inner.diagonal()[:, None] + inner.diagonal()[None] - 2 * inner
    return slope * inner + variance * correlation(squared / length**2, 2.5)


def contrast_precision(kernel: Float[Any, "runs runs"], nugget: float) -> tuple[Float[Any, "runs runs"], Any]:
    """K⁻¹ and log det K on contrasts between the runs, which are blind to an unknown mean: ordinary kriging."""
    xp, count = namespace(kernel), len(kernel)
    contrasts = np.linalg.qr(np.ones((count, 1)), "complete")[0][:, 1:]
    matrix = contrasts.T @ kernel @ contrasts + nugget * np.eye(count - 1)
    return contrasts @ xp.linalg.solve(matrix, contrasts.T), xp.linalg.slogdet(matrix)[1]


def left_out_misses(kernel: Float[np.ndarray, "runs runs"], nugget: float) -> Float[np.ndarray, "runs runs"]:
    """Takes the runs' values to what each differs by from its prediction without it (Dubrule, 1983)."""
    precision = contrast_precision(kernel, nugget)[0]
    return ratio(precision, precision.diagonal()[:, None])


def left_out_predictor(inputs: Float[np.ndarray, "runs inputs"]) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the runs' fields to their leave-one-out predictions, with the kernel that suits them best."""
    kernels = [run_kernel(inputs, length) for length in LENGTHS]
    misses = [left_out_misses(kernel, nugget) for kernel in kernels for nugget in NUGGETS]

    def predict(fields: Float[np.ndarray, "runs *field"]) -> Float[np.ndarray, "runs *field"]:
        anomalies = (fields - fields.mean(0)).reshape(len(fields), -1)
        gram = anomalies @ anomalies.T
        best = min(misses, key=lambda miss: np.sum(miss @ gram * miss))
        return fields - (best @ anomalies).reshape(fields.shape)

    return predict
