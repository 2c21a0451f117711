"""Runs one trial, and keeps its errors on disk so that an interrupted study resumes."""

import json
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
from jaxtyping import Float

import dcjax
from dcjax import baselines
from experiments.problems import Problem
from experiments.studies import DEFAULT, OURS, Trial

# The paper shows the cavity's error field at t = 4 of 10.
SHOWN_TIME = 0.4


def _predictions(
    trial: Trial, problem: Problem, fields: Callable[[int], np.ndarray]
) -> Float[np.ndarray, "tests *field"]:
    used = [(level, runs) for level, runs in enumerate(trial.runs) if runs]
    xs, ys = [problem.x[:runs] for _, runs in used], [fields(level)[:runs] for level, runs in used]
    if trial.method in OURS:
        config = dcjax.Config(rank=trial.rank) if trial.method == DEFAULT else dcjax.Config.paper(trial.rank)
        return np.asarray(dcjax.predict_mean(dcjax.fit(xs, ys, config), problem.x_test))
    return np.asarray(baselines.predict(baselines.fit(trial.method, xs, ys, trial.rank), problem.x_test))


def _errors(mean: Float[np.ndarray, "tests *field"], truth: Float[np.ndarray, "tests *field"]) -> dict[str, np.ndarray]:
    """A run at a time, since a test set of the cavity is large."""
    squares, absolute = 0.0, np.zeros(mean.shape[1:])
    for predicted, true in zip(mean, truth, strict=True):
        miss = abs(predicted - true)
        squares += np.vdot(miss, miss) / mean.size
        absolute += miss
    absolute /= len(mean)
    shown = absolute[round(SHOWN_TIME * len(absolute)) - 1] if absolute.ndim == 3 else absolute
    return {
        "rmse": np.sqrt(squares),
        "mae": shown.astype(np.float32),
        "by_time": absolute.reshape(len(absolute), -1).mean(1),
    }


class Results:
    """The errors of trials against each test level at or above their own."""

    def __init__(self, problems: dict[str, Problem], folder: Path, pictured: Collection[Trial]) -> None:
        """The cavity's trials run on rotated fields, unless their error fields are `pictured`."""
        self.problems, self.folder, self.pictured = problems, folder, pictured
        folder.mkdir(parents=True, exist_ok=True)

    def path(self, trial: Trial) -> Path:
        """Where a trial's errors are kept."""
        runs = "_".join(map(str, trial.runs))
        return self.folder / f"{trial.method.split()[0]}-{trial.problem}-{runs}-rank{trial.rank}.npz"

    def run(self, trial: Trial) -> None:
        """Fit, predict and store."""
        problem = self.problems[trial.problem]
        fields: Callable[[int], np.ndarray] = problem.y
        tests: Callable[[int], np.ndarray] = problem.y_test
        if trial.problem == "cavity" and trial not in self.pictured:
            fields, tests = (by_level.__getitem__ for by_level in problem.rotated())
        mean = _predictions(trial, problem, fields)
        levels = [level for level in problem.tested if level >= len(trial.runs) - 1]
        arrays = {f"{k}{level}": v for level in levels for k, v in _errors(mean, tests(level)).items()}
        draft = self.path(trial).with_suffix(".tmp.npz")
        np.savez(draft, **arrays)
        draft.replace(self.path(trial))

    def read(self, trial: Trial, truth: int, name: str = "rmse") -> np.ndarray:
        """One of `rmse`, `mae` and `by_time`."""
        with np.load(self.path(trial)) as stored:
            return stored[f"{name}{truth}"]

    def cavity_costs(self) -> list[float]:
        """The seconds of one cavity run on each mesh, measured once."""
        path, cavity = self.folder / "costs.json", self.problems["cavity"]
        if not path.exists():
            path.write_text(json.dumps([cavity.seconds(level) for level in range(len(cavity.meshes))]))
        return json.loads(path.read_text())
