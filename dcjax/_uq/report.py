"""A readable account of a model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcjax._decode.basis import Basis
from dcjax._inputs.dependence import related_names
from dcjax._inputs.pairing import GRID_CAVEAT, on_grid
from dcjax._labels.legend import caption
from dcjax._model.composing import basis_of
from dcjax._model.float32 import usable
from dcjax._model.model import Model, input_names
from dcjax._model.posterior import unstacked
from dcjax._predict.domain import domain_of, inputs_of_runs
from dcjax._process.derivatives import are_derivatives
from dcjax._process.user_kernel import trained_kernel
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective, on_host
from dcjax._uq.sensitivity import overall_totals

# A cell is lost if the bases miss more than this share of its variance, however small that is beside other cells'.
LOST_SHARE = 0.25
FEW_RUNS = 10


@compiled()
def _lost_cells(basis: Basis, runs: Array) -> tuple[Array, Array, Array]:
    """How many cells are lost, the sum of the shares that they miss, and how many are not masked."""
    share = jnp.where(jnp.isnan(basis.like), 0, basis.lost_share(truncation=1))
    lost = (share > LOST_SHARE) & (runs > 1)
    return lost.sum(), jnp.sum(share * lost), jnp.sum(~jnp.isnan(basis.like))


def _remedy_for_lost_cells(model: Model) -> str:
    schema = model.plan.schema
    mesh, legend = schema.meshes[-1], schema.legends[-1]
    one_quantity = all(points is not None for points in mesh.axes) or legend is not None and len(legend.variables) == 1
    if one_quantity or np.any(mesh.labels):
        return "Add runs, or raise the rank."
    return "Add runs, or pass quantities if the field holds several of different sizes."


def _level_lines(model: Model) -> list[str]:
    table, notes = [f"{'level':>5}{'runs':>7}{'rank':>6}{'variance kept':>15}{'leave-one-out RMSE':>20}  fed by"], []
    errors = [float(level.diagnostics.loo_rmse) for level in model.levels]
    basis = model.decoder.leading
    part = model.parts[basis.part]
    for f, level in enumerate(part.levels):
        diagnostics = level.diagnostics
        # Only the plain part has the user's cells.
        lost, missed, cells = map(float, _lost_cells(basis.at_level(f), diagnostics.runs * (basis.part == "plain")))
        # A lost cell counts as much as any other, and is never rounded away.
        kept = min(float(diagnostics.explained), 1 - missed / cells, 1 - 1e-6) if lost else float(diagnostics.explained)
        error = f"{errors[f]:.3g}" if np.isfinite(errors[f]) else "unknown"
        fed = ", ".join(f"level {g} × {float(level.rho[g]):.3g}" for g in np.flatnonzero(part.plan.parents[f]))
        fed += ", and locally" if level.local.weight > 0 else ""
        table.append(f"{f:5}{int(diagnostics.runs):7}{int(diagnostics.rank):6}{kept:15.4%}{error:>20}  {fed}".rstrip())
        if lost:
            notes.append(f"{lost:.0f} of {cells:.0f} at level {f}")
    if notes:
        table.append(
            f"Some cells are lost, and have wide error bars: {', '.join(notes)}. The bases miss over "
            f"{LOST_SHARE:.0%} of their variance. {_remedy_for_lost_cells(model)}"
        )
    if basis.part != "plain":
        table.append("The leave-one-out errors are the whole model's. The other columns describe the aligned fields.")
    return table


def _field_lines(model: Model) -> list[str]:
    """What was read from an xarray."""
    legend = model.plan.schema.legends[-1]
    if legend is None:
        return []
    described = []
    for variable in legend.variables:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(variable.dims, variable.shape, strict=True))
        described.append((caption(variable) or "values") + (f" [{sizes}]" if sizes else ""))
    mixed = " The errors above mix them, each scaled by its spread." if len(described) > 1 else ""
    return [f"The field holds {'; '.join(described)}.{mixed}"]


def _shape_lines(model: Model) -> list[str]:
    if model.geometry is None:
        return []
    error = float(model.parts[model.geometry.nodes.part].levels[-1].diagnostics.loo_rmse)
    share = error / np.ptp(next(filter(None, model.geometry.bodies[::-1])).points, axis=0).max()
    return [f"The shape changes with the inputs. Left out, its nodes are missed by {share:.3%} of its length."]


def _kernel_lines(model: Model) -> list[str]:
    """The user's own kernel, as the weightiest candidate has it for each level's first latent."""
    if model.config.template is None or not model.config.template.values:
        return []
    lines = []
    for f, level in enumerate(model.parts[model.decoder.leading.part].levels):
        posterior = jax.tree.map(on_host, level.posterior)
        first = posterior.kernel_index[posterior.weights[:, 0].argmax()][0]
        lines.append(f"Level {f} has trained the kernel to {trained_kernel(unstacked(posterior.kernels)[first])}.")
    return lines


def _data_lines(model: Model, names: Sequence[str]) -> list[str]:
    """The categories, with the labels that the top level has not run, and the derivatives."""
    lines = []
    for k, category in model.plan.schema.inputs.categories.items():
        seen = category.decoded(inputs_of_runs(model, -1)[:, k]).tolist()
        unseen = [label for label in category.labels if label not in seen]
        caveat = f" The top level has no run of {unseen}, so its leave-one-out error does not speak for them."
        lines.append(f"{names[k]} is a category with {len(category.labels)} labels." + caveat * bool(unseen))
    for f, level in enumerate(model.levels):
        if level.posterior.tangents is not None:
            lines.append(f"Level {f} has {are_derivatives(on_host(level.posterior.tangents)).sum()} derivatives.")
    return lines


def _caveats(model: Model) -> list[str]:
    """What flatters the top level's leave-one-out error, and what it includes."""
    top, level, lines = len(model.levels) - 1, model.levels[-1], []
    runs = int(level.diagnostics.runs)
    if 1 < runs < FEW_RUNS:
        lines.append(
            f"Level {top} has only {runs} runs, which also chose its links and kernels. Its leave-one-out error "
            "may be several times too low; dcjax.leave_one_out makes those choices again without each run."
        )
    if on_grid(on_host(level.posterior.points)[:runs, : model.box.continuous]):
        lines.append(f"Level {top} {GRID_CAVEAT}")
    if basis_of(model).layers[-1].noise is not None:
        lines.append(
            f"Level {top} has repeated runs. Its leave-one-out error includes the noise in their means. "
            "predict gives the mean response, and with noise=True a new run."
        )
    return lines


@collective
def summary(model: Model, names: Sequence[str] | None = None) -> str:
    """A readable account of a model: its levels, the inputs that matter, and its convergence.

    Its leave-one-out errors are closed forms. They take the run out of every level and of the basis, but not out
    of the hyperparameters; `leave_one_out` does that too.

    Args:
        model: A fitted model.
        names: Of the inputs. By default, those of the columns that the model was fitted to.
    """
    model = usable(model)
    names = list(input_names(model) if names is None else names)
    if len(names) != len(model.box.centre):
        raise ValueError(f"names has {len(names)} entries; pass one for each of the {len(model.box.centre)} inputs.")
    lines = _level_lines(model) + _field_lines(model) + _shape_lines(model) + model.decoder.describe()
    lines += _data_lines(model, names) + _kernel_lines(model) + _caveats(model)
    lines += [
        f"Level {f} was left out: it did not lower the leave-one-out error above it. If it should, check the order of "
        "the runs and the units."
        for f in model.left_out
    ]
    if len(logarithmic := np.flatnonzero(model.box.knee)):
        lines.append(
            "Modelled in the logarithm, being spread over decades: " + ", ".join(str(names[i]) for i in logarithmic)
        )
    totals = overall_totals(model)
    lines.append(
        "Total Sobol index over the design: " + ", ".join(f"{names[i]} {totals[i]:.2f}" for i in np.argsort(-totals))
    )
    if relations := domain_of(model).relations:
        lines.append(
            f"Some inputs depend on each other: {related_names(relations, names)}. Those indices take them as "
            "independent, and may be far off. So may a prediction that breaks their relation."
        )
    state = (
        "converged" if model.converged else "did not converge" if model.iterations else "kept earlier hyperparameters"
    )
    lines.append(f"Training {state}: loss {float(model.loss):.6g} after {int(model.iterations)} joint iterations.")
    return "\n".join(lines)
