"""The methods that the paper compares with and builds on, behind one `fit` and one `predict`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from dcjax._inputs.box import Box, enclosing_box
from dcjax._inputs.names import NO_NAMES, Names
from dcjax._inputs.pairing import pair_runs, require_nested
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import arranged_inputs
from dcjax._labels.checks import check_data
from dcjax._meshes.meshes import FieldMesh, interpolation
from dcjax._meshes.schema import schema_for
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.stored import is_stored
from dcjax._runtime.threads import serial_blas
from dcjax.baselines._ar1 import fit_ar1
from dcjax.baselines._hogp import fit_hogp
from dcjax.baselines._manifold import fit_isomap_gp, fit_kpca_gp
from dcjax.baselines._nargp import fit_nargp
from dcjax.baselines._pca_gp import fit_pca_gp
from dcjax.baselines._reduction import Data, Predictor
from dcjax.config import Config, ranks_for

__all__ = ["MULTI_FIDELITY", "SINGLE_FIDELITY", "Baseline", "fit", "predict"]

SINGLE_FIDELITY = ("PCA-GP", "KPCA-GP", "IsoMap-GP", "HOGP")
MULTI_FIDELITY = ("AR1", "NARGP")
_FITS: dict[str, Callable[[Data], Predictor]] = dict(
    zip(
        SINGLE_FIDELITY + MULTI_FIDELITY,
        (fit_pca_gp, fit_kpca_gp, fit_isomap_gp, fit_hogp, fit_ar1, fit_nargp),
        strict=True,
    )
)


class Baseline(NamedTuple):
    """A fitted rival, to pass to `predict`. It reads the fields it was fitted to, so leave them unchanged."""

    box: Box
    predictor: Predictor
    inputs: Names = NO_NAMES


def _on_mesh(y: Any, own: FieldMesh, wanted: FieldMesh) -> Any:
    """These methods compare levels cell by cell, so as many cells in other places or another order are moved."""
    if own.shape != wanted.shape or own.same_as(wanted) or (lift := interpolation(own, wanted)) is None:
        return y
    return (real_array(y, "ys").reshape(y.shape[0], -1) @ lift.T).reshape(y.shape)


@serial_blas()
def fit(method: str, xs: Sequence[Any], ys: Sequence[Any], rank: int | float = 8) -> Baseline:
    """Fit a rival method.

    Args:
        method: One of `SINGLE_FIDELITY`, which use the last level alone, or of `MULTI_FIDELITY`, which need a
            nested design and one field shape. KPCA-GP and IsoMap-GP need the `baselines` extra.
        xs: As in `dcjax.fit`.
        ys: As in `dcjax.fit`.
        rank: A count of components, or a share of variance. For HOGP, the count of features of each coordinate.
    """
    if method not in _FITS:
        raise ValueError(f"method is {method!r}; choose from {tuple(_FITS)}.")
    data = check_data(xs, ys)
    xs, ys, inputs, *_ = data
    if is_traced((xs, ys)):
        raise TypeError("A rival is fitted in plain Python; call it outside jit, vmap and grad.")
    ys = [y if is_stored(y) else real_array(y, "ys") for y in ys]
    if method in SINGLE_FIDELITY:
        xs, ys = xs[-1:], ys[-1:]
    else:
        meshes = schema_for(data, None, None).meshes
        ys = [_on_mesh(y, mesh, meshes[-1]) for y, mesh in zip(ys, meshes, strict=True)]
    box = enclosing_box(xs, names=inputs)
    runs = pair_runs(xs, box)
    require_nested(runs, [y.shape[1:] for y in ys])
    return Baseline(box, _FITS[method](Data(runs, ys, ranks_for(Config(rank=rank), 1)[0])), inputs)


@serial_blas()
def predict(model: Baseline, x: Any) -> Float[Array, "m *field"]:
    """The predicted mean field at the inputs `(m, inputs)`."""
    x, box = real_array(arranged_inputs(x, model.inputs, "x"), "x"), model.box
    if x.ndim != 2 or x.shape[1] != len(box.centre) or not len(x) or not np.isfinite(x).all():
        raise ValueError(f"x has shape {x.shape}; pass finite inputs as (points, {len(box.centre)}).")
    return model.predictor(box.standardise(x.astype(float)))
