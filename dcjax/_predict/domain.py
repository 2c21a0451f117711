"""The region of the inputs that a model's runs cover, and warnings for those who leave it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcjax._inputs.box import Box, warp
from dcjax._inputs.dependence import Relation, related_names, relations_among
from dcjax._inputs.tables import input_name
from dcjax._model.model import Model, input_names
from dcjax._runtime.arrays import is_traced, working_dtype
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import warn

# In half-widths of the design, from its centre.
FAR_OUTSIDE = 2.0
# Rounding an input by more than this many half-widths moves the field by more than a typical error bar.
COARSE_ROUNDING = 2e-4


class Domain(NamedTuple):
    """In NumPy's float64."""

    box: Box
    reach: Float[np.ndarray, " inputs"]
    """How far from the centre an input may lie without a warning."""
    offset: Float[np.ndarray, " inputs"]
    """The centre of each plain input that varies, in half-widths. Rounding grows with it."""
    relations: list[Relation]
    """The inputs that follow from others in the runs."""


def known_box(model: Model) -> Box:
    """In NumPy's float64."""
    return jax.tree.map(lambda leaf: on_host(leaf).astype(float), model.box)


def standardised(model: Model, x: Float[np.ndarray, "m inputs"]) -> Float[np.ndarray, "m varying"]:
    """As the processes see them, in NumPy."""
    return jax.tree.map(on_host, model.box).standardise(x)


def inputs_of_runs(model: Model, level: int) -> Float[np.ndarray, "runs inputs"]:
    """Those that a level holds, in the user's units."""
    own = model.levels[level]
    return known_box(model).unstandardise(
        np.asarray(own.posterior.points, float)[: int(np.asarray(own.diagnostics.runs))]
    )


def _relations(model: Model) -> list[Relation]:
    columns = model.box.reals
    if len(columns) < 2 or is_traced([level.posterior.points for level in model.levels]):
        return []
    tables = [inputs_of_runs(model, f)[:, columns] for f in range(len(model.levels))]
    # Levels share runs, so only the largest counts as evidence.
    return list(relations_among(np.vstack(tables), columns, max(map(len, tables))))


def domain_of(model: Model) -> Domain:
    """Of a model whose box is not traced. Every prediction asks, so it is kept beside the runs, which never change."""
    kept = vars(model.parts["plain"])
    if "domain" not in kept:
        box = known_box(model)
        varies = np.isin(np.arange(len(box.centre)), box.varying)
        is_plain = model.plan.schema.inputs.are_plain(len(box.centre))
        # An input that never varied is ignored, so any other value of it is outside the design.
        reach = np.where(is_plain, box.radius * np.where(varies, FAR_OUTSIDE, 1e-4), np.inf)
        offset = np.where(is_plain & varies, abs(box.centre) / box.radius, 0)
        kept["domain"] = Domain(box, reach, offset, _relations(model))
    return kept["domain"]


def warn_if_outside(model: Model, x: Float[np.ndarray, "m inputs"], name: str, bare: bool) -> None:
    """Warn of a point far outside the runs' box, or of an input that the precision cannot resolve."""
    names, domain = model.plan.schema.inputs, domain_of(model)
    outside = abs(warp(x.astype(float), domain.box.knee) - domain.box.centre) > domain.reach
    if outside.any():
        row, column = np.argwhere(outside)[0]
        where = ("" if bare else f"row {row}, ") + input_name(names, column)
        warn(
            f"{name} is far outside the design in {where} ({x[row, column]:.4g}), "
            "so the prediction is a guess. Check the units and the order of the inputs, or add runs there."
        )
    coarse = np.finfo(working_dtype()).eps * domain.offset > COARSE_ROUNDING
    if coarse.any():
        warn(
            f"{input_name(names, coarse.argmax())} varies too little for its size to be resolved in {working_dtype()}, "
            "so the error bars may be too narrow. Switch on jax_enable_x64, or subtract its typical value before "
            "fitting."
        )


def warn_if_unrelated(model: Model, x: Float[np.ndarray, "m inputs"], name: str, bare: bool) -> None:
    """Warn of a point that breaks a relation which all the runs keep."""
    relations = domain_of(model).relations
    for relation in relations:
        if (off := relation.is_broken_by(x.astype(float))).any():
            names, where = related_names(relations, input_names(model)), "" if bare else f" in row {off.argmax()}"
            warn(
                f"In the runs, some inputs depend on each other ({names}), and {name} breaks that relation{where}. "
                "No run tells what happens there, so the error bars may be far too narrow. Keep to the relation, or "
                "add runs that break it."
            )
            return


def check_samples(model: Model, ends: dict[str, Float[np.ndarray, "1 inputs"]]) -> None:
    """Warn if independent samples between two named ends leave the region that the runs cover."""
    for name, x in ends.items():
        warn_if_outside(model, x, name, bare=True)
    relations, varies = domain_of(model).relations, np.not_equal(*ends.values())[0]
    if any(varies[relation.column] for relation in relations):
        warn(
            f"In the runs, some inputs depend on each other ({related_names(relations, input_names(model))}). Sobol "
            "indices and the like vary them independently, where no run tells what happens, so the result may be far "
            "off. Fit to independent inputs, such as the ratios between fractions that sum to one, or give "
            "sobol_indices samples as x= and their groups."
        )
