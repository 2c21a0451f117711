"""What a later fit takes beside bare LAPACK, `refit` and emukit: heat equation, 256/16 runs, 10⁴ outputs, float64."""

import warnings
from collections import Counter
from functools import partial
from unittest import mock

import numpy as np
from scipy.linalg import lapack

import dcjax
from benchmarks import peers
from benchmarks.harness import Case, machine, seconds, simulated
from dcjax._process import newton
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import Evaluation, TrainingSet
from dcjax._runtime.threads import serial_blas
from experiments.claims import table


def bare_limit(config: dcjax.Config, case: Case) -> float:
    """The time of a fit's Gram matrix, and of its factorisations and inverses, in bare BLAS and LAPACK on one core."""
    sizes: Counter = Counter()
    evaluate = newton.evaluate

    def counted(kernels: Kernel, data: TrainingSet) -> Evaluation:
        sizes.update(data.live.sum(1).astype(int).tolist())
        return evaluate(kernels, data)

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
    case, columns = simulated("heat", [256, 16]), []
    with warnings.catch_warnings(action="ignore"):
        emukit = seconds(lambda: peers.glue(peers.emukit_nargp, case.xs, case.ys))
    for config in (dcjax.Config.paper(16), dcjax.Config()):
        later = seconds(partial(case.fit, config), 4)
        fewer = dcjax.fit([case.xs[0], case.xs[1][:-1]], [case.ys[0], case.ys[1][:-1]], config)
        refits = [seconds(partial(dcjax.refit, fewer, case.xs, case.ys, train=train), 3) for train in (False, True)]
        columns.append([f"{later / time:.2g}" for time in (bare_limit(config, case), *refits, emukit)])
    names = "Its algebra in bare BLAS and LAPACK", "`refit`", "`refit` with `train=True`", "emukit's NARGP"
    header = "A later fit takes this many times as long as", "`Config.paper(16)`", "Default"
    print(machine(), table(header, zip(names, *columns, strict=True)), sep="\n\n")


if __name__ == "__main__":
    main()
