"""The paper's three claims, and the errors behind them, as Markdown tables."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from dcjax.baselines import MULTI_FIDELITY, SINGLE_FIDELITY
from experiments.results import Results
from experiments.studies import OURS, PAPER_COSTS, Studies, untruncated


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def lowest_error(studies: Studies, results: Results) -> str:
    """In how many settings each of our models beats all of a group of rivals."""
    rows = []
    for name, panels in studies.items():
        settings = [
            [(trial.method, results.read(trial, panel.truth)) for trial in panel.trials(design)]
            for panel in panels
            for design in panel.designs
        ]
        wins = [
            sum(dict(errors)[ours] < min(error for method, error in errors if method in rivals) for errors in settings)
            for rivals in (SINGLE_FIDELITY, SINGLE_FIDELITY + MULTI_FIDELITY)
            for ours in OURS
        ]
        rows.append([name, len(settings), *wins])
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    beaten = [f"{ours} beats {rivals}" for rivals in ("the paper's rivals", "AR1 and NARGP too") for ours in OURS]
    return table(["study", "settings", *beaten], rows)


def few_against_many(studies: Studies, results: Results) -> str:
    """Our models with the second smallest number of expensive runs, and the rivals with the largest."""
    rows = []
    for panel in studies["two"]:
        few, many = panel.designs[min(1, len(panel.designs) - 2)], panel.designs[-1][-1]
        rivals = {trial.method: results.read(trial, 1) for trial in panel.fully_supplied(many)}
        ours = [results.read(trial, 1) for trial in panel.trials(few)[:2]]
        cells = [
            f"{error:.1e}, beats {sum(error < other for other in rivals.values())} of {len(rivals)}" for error in ours
        ]
        best = min(rivals, key=lambda method: float(rivals[method]))
        rows.append([panel.title, *cells, f"{rivals[best]:.1e} {best}"])
    return table(["problem", *(f"{ours}, {few[-1]} runs" for ours in OURS), f"best rival, {many} runs"], rows)


def cost_to_match(studies: Studies, results: Results) -> str:
    """The cheapest five-level design that is as good as a single-fidelity rival with all the finest runs."""
    panels = studies["cavity five"]
    best = min(panels[0].fully_supplied(panels[0].designs[-1][-1]), key=lambda trial: float(results.read(trial, 4)))
    rows = []
    for rival, (index, ours) in product((best, untruncated(studies)), enumerate(OURS)):
        goal = results.read(rival, 4)
        trials = [panel.trials(design)[index] for panel in panels for design in panel.designs]
        matches = [trial for trial in trials if results.read(trial, 4) <= goal]
        cells = ["none", f"{min(results.read(trial, 4) for trial in trials):.1e} at best", "–", "–"]
        if matches:
            match = min(matches, key=lambda trial: trial.cost(PAPER_COSTS))
            shares = [f"{match.cost(costs) / rival.cost(costs):.0%}" for costs in (PAPER_COSTS, results.cavity_costs())]
            cells = ["/".join(map(str, match.runs)), f"{results.read(match, 4):.1e}", *shares]
        rows.append([f"{rival.label}, rank {rival.rank}: {goal:.1e}", ours, *cells])
    return table(["to match", "model", "cheapest match", "RMSE", "cost at the paper's prices", "cost at ours"], rows)


def by_method(studies: Studies, results: Results) -> str:
    """The geometric mean of each method's RMSE over the settings of each study."""
    errors: dict[str, dict[str, list]] = {}
    for name, panels in studies.items():
        for panel in panels:
            for trial in (trial for design in panel.designs for trial in panel.trials(design)):
                errors.setdefault(trial.label, {}).setdefault(name, []).append(results.read(trial, panel.truth))
    rows = [
        [label, *(f"{np.exp(np.log(found[name]).mean()):.1e}" if name in found else "–" for name in studies)]
        for label, found in errors.items()
    ]
    return table(["method", *studies], rows)


def report(studies: Studies, results: Results) -> str:
    """All the tables."""
    parts = {
        "RMSE, as a geometric mean over each study": by_method,
        "Lowest error in most settings": lowest_error,
        "Few expensive runs against many": few_against_many,
        "The same error at less cost": cost_to_match,
    }
    return "\n\n".join(f"## {title}\n\n{make(studies, results)}" for title, make in parts.items())
