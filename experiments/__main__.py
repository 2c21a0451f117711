"""Runs the paper's experiments, and writes their tables and figures."""

import argparse
from pathlib import Path

import jax
from tqdm import tqdm

from experiments.claims import report
from experiments.figures import figures
from experiments.problems import problems
from experiments.results import Results
from experiments.studies import all_trials, near_budget, studies

# Compiled programs pile up over hundreds of shapes. The cache on disk brings back those that are needed again.
TRIALS_BETWEEN_CLEARING = 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version of every experiment")
    parser.add_argument("--cache", type=Path, default=Path(".cache/paper"), help="for simulations and errors")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="for the figures and tables")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(arguments.cache / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

    cases = problems(arguments.cache, arguments.quick)
    found = studies(cases, arguments.quick)
    results = Results(cases, arguments.cache / f"errors-{cases['heat'].runs}", near_budget(found))
    trials = all_trials(found, cases["heat"].runs)
    left = [trial for trial in trials if not results.path(trial).exists()]
    for count, trial in enumerate(tqdm(left, "trials", len(trials), initial=len(trials) - len(left), disable=None), 1):
        results.run(trial)
        if count % TRIALS_BETWEEN_CLEARING == 0:
            jax.clear_caches()

    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures(found, results):
        figure.savefig(arguments.out / f"{name}.png", dpi=90)
    tables = report(found, results)
    (arguments.out / "tables.md").write_text(tables + "\n")
    print(f"{tables}\n\nThe figures are in {arguments.out}.")


if __name__ == "__main__":
    main()
