"""What the paper compares: each study is a set of panels, and each panel a curve of trials for every method."""

from collections.abc import Sequence
from typing import NamedTuple

from dcjax.baselines import MULTI_FIDELITY, SINGLE_FIDELITY
from experiments.problems import Problem

PAPER, DEFAULT = "paper model", "default model"
OURS = (PAPER, DEFAULT)
PDES = ("poisson", "heat", "burgers")
RATIOS = {"4:2:1": (4, 2, 1), "16:4:1": (16, 4, 1)}
FIVE_RATIOS = {"16:8:4:2:1": (16, 8, 4, 2, 1), "256:64:16:4:1": (256, 64, 16, 4, 1)}
# Seconds for one cavity run on each mesh, as the paper measured them.
PAPER_COSTS = (0.3519, 0.5615, 1.4449, 5.7714, 32.2289)
SHOWN_HOURS = 0.7
DEFAULT_RANK = 32
Design = tuple[int, ...]


class Trial(NamedTuple):
    """One fit. `runs` has a count for each level up to the highest one used; zero skips a level."""

    problem: str
    method: str
    runs: Design
    rank: int | float

    @property
    def label(self) -> str:
        """The method, with its fidelity if it uses only one."""
        return f"{self.method}-F{len(self.runs)}" if self.method in SINGLE_FIDELITY else self.method

    def cost(self, costs: Sequence[float]) -> float:
        """The time that its simulations take."""
        return sum(runs * cost for runs, cost in zip(self.runs, costs, strict=False))


class Panel(NamedTuple):
    """Every method on one problem at one rank, over designs of growing size."""

    problem: str
    rank: int | float
    designs: list[Design]
    title: str

    @property
    def truth(self) -> int:
        """The level that predictions are compared with."""
        return len(self.designs[0]) - 1

    def trials(self, design: Design) -> list[Trial]:
        """Every method, given these runs and the panel's rank."""
        single = [method for method in SINGLE_FIDELITY if method != "HOGP" or self.problem != "cavity"]
        return [
            Trial(self.problem, PAPER, design, self.rank),
            Trial(self.problem, DEFAULT, design, self.rank),
            *(Trial(self.problem, method, design, self.rank) for method in MULTI_FIDELITY),
            *(self.alone(method, f, runs) for method in single for f, runs in enumerate(design)),
        ]

    def curves(self) -> list[tuple[Trial, ...]]:
        """Each method's trials, over the designs."""
        return list(zip(*map(self.trials, self.designs), strict=True))

    def alone(self, method: str, level: int, runs: int) -> Trial:
        """A single-fidelity method on one level."""
        return Trial(self.problem, method, (0,) * level + (runs,), self.rank)

    def fully_supplied(self, runs: int) -> list[Trial]:
        """The single-fidelity methods, given this many runs of the top level."""
        own = self.trials(self.designs[0])
        return [self.alone(t.method, self.truth, runs) for t in own if t.label.endswith(f"-F{self.truth + 1}")]


Studies = dict[str, list[Panel]]


def studies(problems: dict[str, Problem], quick: bool) -> Studies:
    """The paper's experiments, by name."""
    most = problems["heat"].runs
    ranks, shares = ((4,), (0.99,)) if quick else ((4, 8, 16), (0.8, 0.9, 0.99))

    def at_ratio(ratio: Design, tops: Sequence[int]) -> list[Design]:
        return [tuple(min(most, top * part) for part in ratio) for top in tops]

    def panels(names: Sequence[str], ranks: Sequence[int | float], designs: list[Design]) -> list[Panel]:
        return [Panel(name, rank, designs, f"{name}, rank {rank}") for name in names for rank in ranks]

    two, cavity_two = ((8, 32), (8, 32)) if quick else ((8, 16, 32, 64, 128, 256), (64, 128, 256))
    tops = {"4:2:1": (4, 8) if quick else (4, 8, 16, 32, 64), "16:4:1": (2,) if quick else (2, 4, 8, 16)}
    five = (2, 4) if quick else (2, 4, 8, 16, 32, 64, 256)
    return {
        "two": panels(PDES, ranks, [(most, top) for top in two]),
        **{f"three {name}": panels(PDES, ranks, at_ratio(ratio, tops[name])) for name, ratio in RATIOS.items()},
        "cavity two": panels(["cavity"], shares, [(most, top) for top in cavity_two]),
        "cavity three": panels(["cavity"], shares, at_ratio(RATIOS["16:4:1"], (2,) if quick else (4, 8, 16))),
        "cavity five": [Panel("cavity", 0.99, at_ratio(ratio, five), name) for name, ratio in FIVE_RATIOS.items()],
    }


def near_budget(found: Studies) -> list[Trial]:
    """Each method's five-level trial whose cost, at the paper's prices, is nearest the one that the paper pictures."""
    curves = found["cavity five"][1].curves()
    return [min(curve, key=lambda trial: abs(trial.cost(PAPER_COSTS) / 3600 - SHOWN_HOURS)) for curve in curves]


def untruncated(found: Studies) -> Trial:
    """PCA-GP on all the finest runs, at the default model's rank: the paper's variance shares hold the rivals back."""
    panel = found["cavity five"][0]
    return panel.alone("PCA-GP", panel.truth, panel.designs[-1][-1])._replace(rank=DEFAULT_RANK)


def all_trials(found: Studies, most: int) -> list[Trial]:
    """Every distinct trial, grouped by problem and method so that compiled programs are reused."""
    panels = [panel for study in found.values() for panel in study]
    trials = {trial for panel in panels for design in panel.designs for trial in panel.trials(design)}
    trials |= {trial for panel in panels for trial in panel.fully_supplied(most)} | {untruncated(found)}
    return sorted(trials, key=lambda t: (t.problem == "cavity", t.method, t.problem, t.runs[::-1], t.rank))
