"""Readings of the field, their noise, and how the real system differs from the simulator."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._inputs.names import arrangement, names_of
from dcjax._inputs.reals import as_real
from dcjax._labels.cells import at_sensors
from dcjax._model.model import Model, field_shape, legend_for
from dcjax._predict.queries import as_field
from dcjax._predict.requests import are_positions
from dcjax._predict.views import chosen_cells, probed
from dcjax._runtime.arrays import as_working, is_traced, working_dtype
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset


class Discrepancy(NamedTuple):
    """A covariance, in one of three forms."""

    variances: Float[Any, "*#field"] | None = None
    basis: Float[Any, "k *field"] | None = None
    matrix: Float[Any, "cells cells"] | None = None


class Measurement(NamedTuple):
    """Of the whole field of some model."""

    readings: Float[Any, "*field"]
    noise: Float[Any, "*#field"]
    discrepancy: Discrepancy


def _require_finite(values: Any) -> None:
    if not is_traced(values) and not np.isfinite(on_host(values)).all():
        raise ValueError("discrepancy has NaN or infinite values; pass finite ones, even for a missing reading.")


def _covariance(model: Model, given: Any) -> Float[Any, "sensors sensors"]:
    """In the order of the sensors, if both have names."""
    names, matrix = model.plan.schema.fields[-1], as_real(given, "discrepancy")
    entries = arrangement(names_of(given), names, "discrepancy").entries if len(names.dims) == 1 else ()
    if entries and (order := entries[-1]):
        matrix = matrix[order][:, order]
    if is_traced(matrix):
        return matrix
    _require_finite(matrix)
    # As a correlation, so that sensors in small units are checked too.
    deviation = np.sqrt(np.where(np.diag(matrix) == 0, 1, abs(np.diag(matrix))))
    correlation = matrix / np.outer(deviation, deviation)
    rounding = 4 * len(matrix) * np.finfo(matrix.dtype if matrix.dtype == np.float32 else working_dtype()).eps
    if abs(correlation - correlation.T).max() > rounding**0.5 or np.linalg.eigvalsh(correlation)[0] < -rounding:
        raise ValueError(
            "discrepancy is not symmetric and positive semi-definite; pass a covariance, such as one of dcjax.kernels "
            "at the sensors' positions. A square array is never taken for a basis B, so pass B.T @ B."
        )
    return matrix.astype(float) + np.diag(np.diag(matrix)) * rounding


def _discrepancy(model: Model, given: Any) -> Discrepancy:
    shape = field_shape(model)
    if given is None:
        return Discrepancy()
    if not is_dataset(given) and np.shape(given) == (prod(shape),) * 2:
        return Discrepancy(matrix=_covariance(model, given))
    values = as_field(model, -1, given, "discrepancy", absent=0.0, in_its_units=False)
    if values.shape not in ((), shape) and values.shape[1:] != shape:
        raise ValueError(
            f"discrepancy has shape {values.shape}; pass a variance, one for each sensor {shape}, a basis with "
            f"patterns of that shape along its first axis, or a covariance between the sensors {(prod(shape),) * 2}."
        )
    if not is_traced((values, model.decoder.like)) and values.ndim:  # Nothing is read in a masked cell.
        values = np.where(np.isnan(on_host(model.decoder.like)), 0, on_host(values))
    _require_finite(values)
    if values.ndim > len(shape):
        return Discrepancy(basis=values)
    if not is_traced(values) and (on_host(values) < 0).any():
        raise ValueError("discrepancy is negative; pass a variance, which is the square of a standard deviation.")
    return Discrepancy(variances=values)


def measured(model: Model, readings: Any, noise: Any, sensors: Any, discrepancy: Any) -> tuple[Model, Measurement]:
    """The model of the sensors, and the checked arguments in their order."""
    if sensors is not None and are_positions(sensors):
        model = probed(model, sensors, "sensors")
        if not is_traced(model.decoder.like) and np.isnan(model.decoder.like).any():
            warn("Some sensors lie outside the body, and their readings are ignored; check their positions and units.")
    elif sensors is not None:
        cells, legend = chosen_cells(model, sensors, "sensors"), legend_for(model)
        if not is_traced(cells):
            given = {"readings": readings, "noise": noise, "discrepancy": discrepancy}
            readings, noise, discrepancy = (at_sensors(values, legend, cells, name) for name, values in given.items())
        model = probed(model, cells, "sensors")
    readings, noise = as_field(model, -1, readings, "readings", np.nan), as_field(model, -1, noise, "noise")
    shape = field_shape(model)
    if readings.shape != shape:
        raise ValueError(
            f"readings has shape {readings.shape}; pass {shape}, or say which cells were read through sensors."
        )
    if not is_traced(readings) and (np.isinf(read := on_host(readings)).any() or np.isnan(read).all()):
        raise ValueError("readings is infinite somewhere or NaN everywhere; pass numbers, with NaN for a missing one.")
    if noise.shape not in ((), shape) or not (
        is_traced(noise) or np.all(((deviation := on_host(noise)) > 0) & np.isfinite(deviation))
    ):
        raise ValueError(f"noise must be a positive standard deviation: one number, or an array of shape {shape}.")
    return model, as_working(Measurement(readings, noise, _discrepancy(model, discrepancy)))
