"""What a fit costs beside `refit`, its compilation and emukit: heat equation, 256/16 runs, 10⁴ outputs, float64."""

import time
import warnings
from functools import partial
from unittest import mock

import jax

import dcjax
from benchmarks import peers
from benchmarks.harness import Case, in_fresh_process, machine, seconds, simulated
from dcjax._runtime import compiling
from experiments.claims import table


def _heat() -> Case:
    return simulated("heat", [256, 16])


def on_an_accelerator(config: dcjax.Config, case: Case) -> tuple[int, int, float, int]:
    """How often a fit would wait for one, the programs that it would launch, their mean batch, and the iterations.

    Each batch is worked through as a loop, since batched factorisations of this size can deadlock a CPU.
    """
    batches, waits, fetch = [], [], jax.device_get

    def launch(job: compiling.Job) -> object:
        batches.append(len(job.stack.data.live))
        program = compiling._traceable(job.function)
        return jax.lax.map(lambda row: program(row, *job.common), job.stack)

    with (
        mock.patch.object(compiling, "_as_batch", launch),
        mock.patch.object(compiling, "in_batch", lambda: True),
        mock.patch.object(jax, "device_get", lambda tree: (waits.append(None), fetch(tree))[1]),
    ):
        model = case.fit(config)
    return len(waits), len(batches), sum(batches) / len(batches), int(model.iterations)


def compiled_refit(gradient: bool) -> float:
    """The time to compile a prediction through `refit`, or its gradient, over that of the first fit before it."""
    case, start = _heat(), time.perf_counter()
    model = case.fit()
    first = time.perf_counter() - start

    def answer(ys: list) -> jax.Array:
        return dcjax.predict_mean(dcjax.refit(model, case.xs, ys), case.x[0]).sum()

    return seconds(lambda: jax.jit(jax.grad(answer) if gradient else answer).lower(case.ys).compile()) / first


def main() -> None:
    case, columns = _heat(), []
    with warnings.catch_warnings(action="ignore"):
        emukit = seconds(lambda: peers.glue(peers.emukit_nargp, case.xs, case.ys))
    for config in (dcjax.Config.paper(16), dcjax.Config()):
        later = seconds(partial(case.fit, config), 4)
        fewer = dcjax.fit([case.xs[0], case.xs[1][:-1]], [case.ys[0], case.ys[1][:-1]], config)
        refits = [seconds(partial(dcjax.refit, fewer, case.xs, case.ys, train=train), 3) for train in (False, True)]
        figures = (*(later / time for time in (*refits, emukit)), *on_an_accelerator(config, case))
        columns.append([f"{figure:.2g}" for figure in figures])
    names = [f"A later fit, over {other}" for other in ("`refit`", "`refit` with `train=True`", "emukit's NARGP")]
    names += ["Waits for an accelerator", "Batches of processes", "Processes in a batch", "Iterations of the joint run"]
    print(machine(), table(["", "`Config.paper(16)`", "Default"], zip(names, *columns, strict=True)), sep="\n\n")
    refit, gradient = (in_fresh_process(compiled_refit, gradient) for gradient in (False, True))
    print(f"\nCompiling `refit` takes {refit:.1f} times a first fit, and its gradient {gradient:.1f} times.")


if __name__ == "__main__":
    main()
