"""The paper's figures."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from dcjax.baselines import MULTI_FIDELITY, SINGLE_FIDELITY
from experiments.results import Results
from experiments.studies import OURS, PAPER_COSTS, PDES, Panel, Studies, Trial, near_budget

COLOURS = dict(
    zip(OURS + MULTI_FIDELITY + SINGLE_FIDELITY, ["k", "C3", "C1", "C5", "C0", "C2", "C4", "C9"], strict=True)
)
LOWER_DASHES = ["-", "--", ":", "-.", (0, (1, 4))]


def _style(trial: Trial, truth: int) -> dict[str, Any]:
    dashes = LOWER_DASHES[truth + 1 - len(trial.runs)]
    return {
        "color": COLOURS[trial.method],
        "ls": dashes,
        "lw": 2.4 if trial.method in OURS else 1,
        "label": trial.label,
    }


def _with_legend(figure: Figure, ax: Axes) -> Figure:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8)
    return figure


def error_against_runs(panels: list[Panel], results: Results) -> Figure:
    """A row for each problem and a column for each rank."""
    rows = len({panel.problem for panel in panels})
    figure = Figure((3.2 * len(panels) / rows + 1.5, 2.7 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, len(panels) // rows, squeeze=False, sharey="row").ravel()
    for ax, panel in zip(axes, panels, strict=True):
        tops = [design[-1] for design in panel.designs]
        for curve in panel.curves():
            ax.loglog(tops, [results.read(t, panel.truth) for t in curve], marker=".", **_style(curve[0], panel.truth))
        ax.set_xticks(tops, map(str, tops))
        ax.set_xticks([], minor=True)
        ax.set_title(panel.title, fontsize=10)
    figure.supxlabel("runs of the top fidelity")
    figure.supylabel("RMSE")
    return _with_legend(figure, axes[0])


def error_fields(rows: dict[str, list[Trial]], truth: int, results: Results, columns: int) -> Figure:
    """The MAE field of each trial, on one colour scale for each problem."""
    lines = -(-len(next(iter(rows.values()))) // columns)
    figure = Figure((1.35 * columns + 1, 1.5 * lines * len(rows)), layout="constrained")
    for part, (name, trials) in zip(figure.subfigures(len(rows), squeeze=False).ravel(), rows.items(), strict=True):
        fields, axes = [results.read(t, truth, "mae") for t in trials], part.subplots(lines, columns, squeeze=False)
        norm = LogNorm(min(np.median(field) for field in fields) / 3, np.max(fields), clip=True)
        for ax, trial, field in zip(axes.ravel(), trials, fields, strict=False):
            image = ax.imshow(np.maximum(field, norm.vmin), origin="lower", norm=norm)
            ax.set_title(trial.label, fontsize=8)
        for ax in axes.ravel():
            ax.set_axis_off()
        part.colorbar(image, ax=axes, label=f"{name}: MAE")
    return figure


def error_against_cost(panels: list[Panel], results: Results) -> Figure:
    """A column for each ratio; a row for the paper's prices, and one for those measured here."""
    figure = Figure((10, 7), layout="constrained")
    axes = figure.subplots(2, len(panels), sharey=True, sharex="row")
    prices = {"the paper's prices": PAPER_COSTS, "our prices": results.cavity_costs()}
    for row, (name, costs) in zip(axes, prices.items(), strict=True):
        for ax, panel in zip(row, panels, strict=True):
            for curve in panel.curves():
                hours, errors = [t.cost(costs) / 3600 for t in curve], [results.read(t, 4) for t in curve]
                ax.loglog(hours, errors, marker=".", **_style(curve[0], 4))
            ax.set(title=f"ratio {panel.title}", xlabel=f"hours of simulation at {name}")
    figure.supylabel("RMSE")
    return _with_legend(figure, axes[0, 0])


def error_over_time(trials: Sequence[Trial], results: Results) -> Figure:
    """The cavity's MAE at each recorded time."""
    figure = Figure((8, 4.2), layout="constrained")
    ax = figure.subplots()
    for trial in trials:
        errors = results.read(trial, 4, "by_time")
        ax.semilogy(np.linspace(0, 10, len(errors) + 1)[1:], errors, **_style(trial, 4))
    ax.set(xlabel="time", ylabel="MAE")
    return _with_legend(figure, ax)


def figures(studies: Studies, results: Results) -> Iterator[tuple[str, Figure]]:
    """Every figure, with its file's name."""
    for name, panels in studies.items():
        make = error_against_cost if name == "cavity five" else error_against_runs
        yield name.replace(" ", "-").replace(":", ""), make(panels, results)
    for name, shown in (("two", (256, 64)), ("three 16:4:1", (64, 16, 4))):
        # The paper's setting, or the quick version's last.
        panels = {p.problem: p for p in sorted(studies[name], key=lambda panel: panel.rank == 8)}
        rows = {k: panels[k].trials(shown if shown in panels[k].designs else panels[k].designs[-1]) for k in PDES}
        yield f"mae-{name.split()[0]}", error_fields(rows, len(shown) - 1, results, 2 * len(shown) + 2)
    trials = near_budget(studies)
    yield "cavity-time", error_over_time(trials, results)
    yield "mae-cavity", error_fields({"cavity at t = 4": trials}, 4, results, 7)
