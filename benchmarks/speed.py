"""Fitting and predicting beside SMT and emukit: heat equation, 256/16 runs, 100 × 100 outputs, float64."""

import sys
import warnings
from collections import Counter
from unittest import mock

import jax
import numpy as np
from scipy.linalg import lapack

import dcjax
from benchmarks.harness import Case, in_fresh_process, machine, seconds, simulated
from dcjax._process import newton
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import Evaluation, TrainingSet
from dcjax._runtime.threads import serial_blas
from experiments.claims import table


def time_peer(name: str, case: Case) -> list[float]:
    """First fit, later fit, predict, RMSE. A peer compiles nothing, so its fits are all alike."""
    from benchmarks import peers

    warnings.simplefilter("ignore")
    fitted: list = []
    fit = seconds(lambda: fitted.append(peers.glue(getattr(peers, name), case.xs, case.ys)), 2)
    error = np.sqrt(np.mean((fitted[0](case.x)[0] - case.truth.reshape(len(case.x), -1)) ** 2))
    return [fit, fit, seconds(lambda: fitted[0](case.x), 5 if name == "smt_mfk" else 1), error]


def time_ours(config: dcjax.Config, case: Case, threads: bool = True) -> list[float]:
    """The same, then adding a run with the hyperparameters kept, and retrained."""
    if not threads:
        sys.modules["threadpoolctl"] = None  # type: ignore[assignment]
    first, later = (seconds(lambda: dcjax.fit(case.xs, case.ys, config), repeats) for repeats in (1, 3))
    model = dcjax.fit(case.xs, case.ys, config)
    found = [first, later, seconds(lambda: dcjax.predict(model, case.x), 5), case.score(model)[0]]
    fewer = dcjax.fit([case.xs[0], case.xs[1][:-1]], [case.ys[0], case.ys[1][:-1]], config)
    return found + [seconds(lambda t=t: dcjax.refit(fewer, case.xs, case.ys, train=t), 2) for t in (False, True)]


def bare_limit(config: dcjax.Config, case: Case) -> float:
    """The time of a fit's Gram matrix, and of its factorisations and inverses, in bare BLAS and LAPACK on one core."""
    sizes: Counter = Counter()
    evaluate = newton.evaluate

    def counted(kernel: Kernel, data: TrainingSet) -> Evaluation:
        jax.debug.callback(lambda runs: sizes.update([int(runs)]), data.live.sum())
        return evaluate(kernel, data)

    # Only programs that are compiled under the patch count, so this needs a fresh process.
    with mock.patch.object(newton, "evaluate", counted):
        dcjax.fit(case.xs, case.ys, config)
    stacked = np.concatenate(case.ys).reshape(sum(map(len, case.ys)), -1)

    def algebra() -> None:
        np.linalg.eigh(stacked @ stacked.T)
        for size, count in sizes.items():
            matrix = np.asfortranarray(np.eye(size) + 1)
            for _ in range(count):
                lapack.dpotri(lapack.dpotrf(matrix, lower=True)[0], lower=True)

    with serial_blas():
        return seconds(algebra, 2)


def main() -> None:
    case, configs = simulated("heat", [256, 16]), {"paper, rank 16": dcjax.Config.paper(16), "default": dcjax.Config()}
    found = {"SMT MFK": in_fresh_process(time_peer, "smt_mfk", case)}
    found |= {name: in_fresh_process(time_ours, config, case) for name, config in configs.items()}
    if "--quick" not in sys.argv:
        found["default, no threadpoolctl"] = in_fresh_process(time_ours, dcjax.Config(), case, False)
        found["emukit NARGP"] = in_fresh_process(time_peer, "emukit_nargp", case)
    rows = [
        [
            name,
            *(f"{t:.2f} s, {smt / t:.1f}×" for t, smt in zip(own[:3], found["SMT MFK"], strict=False)),
            f"{own[3]:.1e}",
        ]
        for name, own in found.items()
    ]
    print(machine(), table(["× is speed over SMT's", "first fit", "later fits", "predict", "RMSE"], rows), sep="\n\n")
    for name, config in configs.items():
        later, limit = found[name][1], in_fresh_process(bare_limit, config, case)
        kept, retrained = (later / time for time in found[name][4:])
        print(
            f"{name}: {later / limit:.1f}× the bare algebra; refit is {kept:.1f}× as fast, {retrained:.1f}× retraining"
        )


if __name__ == "__main__":
    main()
