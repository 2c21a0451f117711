"""The machinery behind `make paper`."""

import numpy as np
import pytest

from dcjax import simulators
from experiments.problems import Problem, problems
from experiments.results import Results
from experiments.studies import PAPER, Trial, all_trials, studies


def tiny(cache, solver=simulators.cavity):
    return Problem("cavity", solver, simulators.CAVITY_BOUNDS, (4, 6, 8), 12, 4, 5, cache)


def test_simulations_resume_where_they_were_interrupted(tmp_path):
    solved = []

    def solver(x, mesh, points):
        solved.append(len(x))
        if len(solved) == 2:
            raise KeyboardInterrupt
        return np.tile(x, points)

    problem = tiny(tmp_path, solver)
    with pytest.raises(KeyboardInterrupt):
        problem.y(0)
    np.testing.assert_array_equal(problem.y(0), np.tile(problem.x, 5))
    problem.y(0)
    assert solved == [4] * 4


@pytest.mark.slow
@pytest.mark.parametrize("method", [PAPER, "AR1"])
def test_rotating_the_fields_leaves_the_error_unchanged(tmp_path, method):
    trial, errors = Trial("cavity", method, (12, 6), 2), []
    for pictured in ([], [trial]):
        results = Results({"cavity": tiny(tmp_path)}, tmp_path / "errors", pictured)
        results.run(trial)
        errors.append(results.read(trial, 1))
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


def test_the_studies_hold_the_papers_settings(tmp_path):
    trials = set(all_trials(studies(problems(tmp_path, quick=False), quick=False), 256))
    assert {
        Trial("burgers", PAPER, (256, 8), 16),
        Trial("poisson", "HOGP", (0, 256), 4),
        Trial("heat", "NARGP", (64, 16, 4), 8),
        Trial("cavity", PAPER, (256, 256, 64, 16, 4), 0.99),
    } <= trials
