"""Pictures of fields and models, from the `plot` extra. Each takes or makes Matplotlib axes, and returns them.

A field is drawn as a line if it has one axis, as an image with its first axis upward if it has two, and on a mesh
if one is given. A field with three axes is drawn at one index of the first, such as a time.

An xarray, or a model that was fitted to one, gives the axes their scales and labels. Its nodes, if it has positions for
them, are drawn as a map, and those of a solid as seen from one side: `dcjax.vtk.write` is for the whole of it. Of a
Dataset, `variable` names the one to draw.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from dcjax._decide.calibrate import Calibration
from dcjax._decide.exceedance import Exceedance
from dcjax._decide.optimum import Optimum
from dcjax._geometry.mesh import Mesh
from dcjax._labels.xarrays import first_legend
from dcjax._model.composing import basis_of
from dcjax._model.model import Model, check_model, field_shape, legend_for
from dcjax._predict.by_level import variance_by_level as split_variance
from dcjax._predict.queries import check_count
from dcjax._runtime.processes import on_host
from dcjax._runtime.stored import is_labelled
from dcjax._uq.scores import in_order_of
from dcjax._uq.sensitivity import SobolIndices
from dcjax._uq.validation import Validation

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.tri import Triangulation
except ImportError as cause:
    raise ImportError("dcjax.plot needs Matplotlib; install dcjax's `plot` extra.") from cause

from dcjax._drawing import Picture, along, draw, flattened, picture_of

__all__ = [
    "bases",
    "comparison",
    "coverage",
    "field",
    "leave_one_out",
    "pairs",
    "search",
    "sensitivity",
    "slices",
    "tail",
    "variance_by_level",
]

MOST_COLUMNS = 4


def _axes(axes: Any, count: int, most_columns: int = MOST_COLUMNS) -> np.ndarray:
    if axes is None:
        rows, columns = -(-count // most_columns), min(count, most_columns)
        figure = pyplot.figure(figsize=(max(3.4 * columns, 4.4), 2.9 * rows), layout="compressed")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"axes has {len(axes)} entries; pass {count}, or none to get a new figure.")
    return axes


def _signed(values: np.ndarray) -> dict[str, Any]:
    reach = np.nanmax(abs(values)) or 1
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def _statistic(picture: Picture, words: str) -> Picture:
    """Captioned as a statistic of the field, which does not have its unit."""
    of = re.sub(r" ?\(.*\)", "", picture.caption)
    return picture._replace(caption=f"{words}\nof {of}" if of else words)


def field(
    values: Any,
    ax: Axes | None = None,
    *,
    mesh: Triangulation | Mesh | None = None,
    index: int = -1,
    variable: str | None = None,
    **colours: Any,
) -> Axes:
    """One field.

    Args:
        values: The field. On a mesh, one value for each node or for each cell.
        ax: Where to draw.
        mesh: A `dcjax.Mesh`, or Matplotlib's triangle mesh.
        index: Which slice of a field with three axes, or which component of a vector on a mesh.
        variable: Which variable of a Dataset. By default, the first with the most axes.
        **colours: For the colour map, such as `cmap`, `vmin` and `vmax`. A line ignores them.
    """
    (picture,) = flattened([picture_of(values, first_legend(values), variable)], index)
    ax = _axes(ax, 1)[0]
    draw(ax, picture, mesh, colours)
    return ax


def _panels(
    pictures: Sequence[Picture],
    titles: Sequence[str],
    colours: Sequence[dict],
    axes: Any,
    mesh: Triangulation | Mesh | None,
) -> np.ndarray:
    axes = _axes(axes, len(pictures))
    for ax, picture, title, settings in zip(axes, pictures, titles, colours, strict=True):
        draw(ax, picture, mesh, settings, title)
    return axes


def _in_one_order(**fields: Any) -> list[Any]:
    """In that of the first that is an xarray."""
    first = next(filter(is_labelled, fields.values()), None)
    return [values if values is first else in_order_of(first, values, name) for name, values in fields.items()]


def comparison(
    truth: Any, mean: Any, var: Any, axes: Any = None, *, mesh: Triangulation | Mesh | None = None, index: int = -1
) -> np.ndarray:
    """Truth, prediction, error and error bar at one input, on four axes. `mesh` and `index` are as in `field`."""
    legend, fields = first_legend(truth, mean, var), _in_one_order(truth=truth, mean=mean, var=var)
    if len(set(shapes := [np.shape(one) for one in fields])) > 1:
        raise ValueError(f"truth, mean and var have shapes {shapes}; pass one each.")
    pictures = flattened([picture_of(values, legend) for values in fields], index)
    truth, mean, var = (picture.values for picture in pictures)
    bar, same = ndtri(0.975) * np.sqrt(var), {"vmin": np.nanmin([truth, mean]), "vmax": np.nanmax([truth, mean])}
    titles = ["truth", "prediction", "error", "95% error bar"]
    colours = [same, same, _signed(mean - truth), {"cmap": "magma", "vmin": 0}]
    shown = [pictures[0]._replace(values=values) for values in (truth, mean, mean - truth, bar)]
    axes = _panels(shown, titles, colours, axes, mesh)
    if axes[0].lines and mean.ndim == 1:
        for ax, centre in zip(axes[1:3], (mean, 0), strict=True):
            ax.fill_between(
                along(pictures[0].scales[0], len(mean)), centre - bar, centre + bar, alpha=0.25, linewidth=0
            )
    return axes


def slices(
    values: Any, indices: Sequence[int], axes: Any = None, *, mesh: Triangulation | Mesh | None = None
) -> np.ndarray:
    """A field at several indices of its first axis, such as times, on one colour scale."""
    whole = picture_of(values, first_legend(values))
    shape = whole.values.shape
    if len(shape) < 2 or not len(indices) or not all(-shape[0] <= index < shape[0] for index in indices):
        raise ValueError(f"indices is {indices}; pass indices into the first axis of a field of shape {shape}.")
    shown = whole.values[list(indices)]
    same = {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    pictures, titles = [whole.at(0, index).flat(-1) for index in indices], [whole.entry(0, index) for index in indices]
    return _panels(pictures, titles, [same] * len(shown), axes, mesh)


def bases(
    model: Model,
    level: int = 0,
    count: int = 4,
    axes: Any = None,
    *,
    mesh: Triangulation | Mesh | None = None,
    index: int = -1,
    variable: str | None = None,
) -> np.ndarray:
    """The leading basis fields of a level's residual, each at its typical size.

    They are those of the linear model, in its root if it has one, and before any alignment.
    """
    level = check_model(model, level)
    basis = basis_of(model).at_level(level)
    start, count = basis.latents - basis.ranks[-1], min(check_count(count, "count"), basis.ranks[-1])
    hidden = 0 * on_host(basis.like)
    rows, legend = on_host(basis.frame.vectors[start : start + count]), legend_for(model, level)
    shown = flattened([picture_of(row + hidden, legend, variable) for row in rows], index)
    titles = [f"level {level}, basis {r}" for r in range(count)]
    return _panels(shown, titles, [_signed(picture.values) for picture in shown], axes, mesh)


def variance_by_level(
    model: Model,
    x: Any,
    axes: Any = None,
    *,
    mesh: Triangulation | Mesh | None = None,
    index: int = -1,
    variable: str | None = None,
) -> np.ndarray:
    """Each fidelity's part of the variance, averaged over the inputs `x`, on one colour scale."""
    parts = on_host(split_variance(model, x))
    parts = parts.reshape(len(parts), -1, *field_shape(model)).mean(1)
    pictures = [picture_of(part, legend_for(model), variable) for part in parts]
    sums = [np.nansum(picture.values) for picture in pictures]
    titles = [f"level {f}: {own / (sum(sums) or 1):.0%} of variance" for f, own in enumerate(sums)]
    shown = [_statistic(picture, "variance") for picture in flattened(pictures, index)]
    largest = np.nanmax([picture.values for picture in shown])
    return _panels(shown, titles, [{"cmap": "magma", "vmin": 0, "vmax": largest}] * len(parts), axes, mesh)


def sensitivity(
    indices: SobolIndices,
    names: Sequence[str] | None = None,
    axes: Any = None,
    *,
    total: bool = True,
    mesh: Triangulation | Mesh | None = None,
    index: int = -1,
    variable: str | None = None,
) -> np.ndarray:
    """A map of each input's total, or first-order, Sobol index, under its index for the whole variable.

    By default the `names` are the model's. `mesh`, `index` and `variable` are as in `field`.
    """
    overall: Any
    maps, overall = (indices.total, indices.overall_total) if total else (indices.first, indices.overall_first)
    names = (indices.names or [f"input {i}" for i in range(len(maps))]) if names is None else names
    if len(names) != len(maps):
        raise ValueError(f"names has {len(names)} entries; pass one for each of the {len(maps)} inputs.")
    pictures = flattened([picture_of(values, indices._legend, variable) for values in maps], index)
    if own := indices._by_variable.get(str(pictures[0].variable)):
        overall = own[1] if total else own[0]
    titles = [f"{name}: {value:.2f} overall" for name, value in zip(names, overall, strict=True)]
    words = "total index" if total else "first-order index"
    shown = [_statistic(picture, words) for picture in pictures]
    return _panels(shown, titles, [{"vmin": 0, "vmax": 1}] * len(maps), axes, mesh)


def leave_one_out(validation: Validation, ax: Axes | None = None) -> Axes:
    """The error of each left-out run, beside the error that was predicted for it."""
    ax, runs = _axes(ax, 1)[0], len(validation.mean)
    for squares, label, marker in (
        ((validation.mean - validation.truth) ** 2, "real", "o"),
        (validation.var, "predicted", "x"),
    ):
        ax.semilogy(np.sqrt(np.nanmean(squares.reshape(runs, -1), axis=1)), marker, label=label)
    ax.set(xlabel="left-out run", ylabel="RMSE")
    ax.legend()
    return ax


def coverage(truth: Any, mean: Any, var: Any, ax: Axes | None = None) -> Axes:
    """The share of true values inside the intervals, against the share claimed. Honest bars follow the diagonal."""
    truth, mean, var = _in_one_order(truth=truth, mean=mean, var=var)
    if not np.shape(truth) == np.shape(mean) == np.shape(var):
        raise ValueError(f"truth, mean and var have shapes {[np.shape(a) for a in (truth, mean, var)]}; match them.")
    miss, claimed = abs(np.asarray(mean) - np.asarray(truth)), np.linspace(0.01, 0.99, 50)
    miss, deviation = miss[~np.isnan(miss)], np.sqrt(np.asarray(var))[~np.isnan(miss)]
    ax = _axes(ax, 1)[0]
    ax.plot(claimed, [np.mean(miss <= ndtri((1 + share) / 2) * deviation) for share in claimed])
    ax.plot([0, 1], [0, 1], ":", color="grey")
    ax.set(xlabel="claimed coverage", ylabel="real coverage")
    return ax


def tail(result: Exceedance, ax: Axes | None = None) -> Axes:
    """The probability of passing each limit, with its 95% band. The limit that was asked for is marked."""
    ax, (limits, low, probability, high) = _axes(ax, 1)[0], result.tail
    ax.plot(limits, probability)
    ax.fill_between(limits, low, high, alpha=0.25, linewidth=0)
    ax.axvline(result.limit, linestyle=":", color="grey")
    ax.set(xlabel="limit", ylabel="probability of passing it", yscale="log")
    ax.set_ylim((result.low or result.probability or result.high) / 100, 1)
    return ax


def _columns(x: np.ndarray) -> list[np.ndarray]:
    """Of some inputs, each as numbers or as text."""
    return [np.array(column.tolist()) for column in x.T]


def search(result: Optimum, axes: Any = None) -> np.ndarray:
    """The objective of every candidate against each input, darker where it is feasible. A star marks the best."""
    axes, order = _axes(axes, len(result.names)), np.argsort(result.chances)
    columns = _columns(np.vstack([result.x, result.candidates[order]]))
    for ax, name, (best, *column) in zip(axes, result.names, columns, strict=True):
        dots = ax.scatter(column, result.values[order], 8, result.chances[order], cmap="Blues", vmin=-0.2, vmax=1)
        ax.errorbar([best], [result.value], ndtri(0.975) * result.std, marker="*", markersize=12, color="crimson")
        ax.set(xlabel=name, ylabel="objective")
    axes[0].figure.colorbar(dots, ax=list(axes), label="chance of being feasible").ax.set_ylim(0, 1)
    return axes


def pairs(result: Calibration, axes: Any = None) -> np.ndarray:
    """The posterior of each input that varies, and below those the draws of each pair. The axes form a square."""
    draws = _columns(result.draws)
    shown = [k for k, column in enumerate(draws) if (column != column[0]).any()]
    axes = _axes(axes, len(shown) ** 2, len(shown)).reshape(len(shown), -1)
    for (row, column), ax in np.ndenumerate(axes):
        across, up = shown[column], shown[row]
        if row == column and draws[across].dtype.kind != "f":
            labels, counts = np.unique(draws[across], return_counts=True)
            ax.bar(labels.astype(str), counts / counts.sum())
            ax.set(xlabel=result.names[across], ylabel="probability")
        elif row == column:
            ax.hist(draws[across], 30, density=True)
            ax.set(xlabel=result.names[across], ylabel="density")
        elif row > column:
            ax.plot(draws[across], draws[up], ".", markersize=2, alpha=0.4)
            ax.set(xlabel=result.names[across], ylabel=result.names[up])
        else:
            ax.set_axis_off()
        for side, k in (("x", across), ("y", up)):
            if draws[k].dtype.kind == "f":
                ax.locator_params(side, nbins=4)
    return axes
