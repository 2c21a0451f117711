"""Speed beside SMT, with the default model in float64. `timings` has the cases."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import machine, shown, with_range
from benchmarks.timings import Figures
from experiments.claims import table

ROOT = Path(__file__).resolve().parents[1]
BESIDE_SMT = {
    "first": "New process: `fit`, then `predict` on 128 inputs",
    "cached": "The same in a second process, with the compilation cache",
    "later": "Later fits",
    "predict": "`predict` on 128 inputs",
}


def timed(name: str, **settings: str) -> Figures:
    """From a new process, with JAX's own settings apart from these."""
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-m", "benchmarks.timings", name]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=plain | settings, text=True).splitlines()[-1])


def compared(rounds: list[tuple[Figures, Figures]]) -> str:
    """The median times, and the median and range of the ratios within a round."""
    lines = []
    for key, label in BESIDE_SMT.items():
        ours, theirs = np.array([(one[key], other[key]) for one, other in rounds]).T
        times = map(shown, (np.median(ours), np.median(theirs)))
        lines.append([label, *times, with_range(theirs / ours)])
    return table(["Heat equation, 256/16 runs", "dcjax", "SMT", "As fast"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of the comparison with SMT")
    rounds = range(parser.parse_args().rounds)
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        timed("cached", **cache)
        heat = [(timed("heat") | timed("cached", **cache), timed("smt")) for _ in rounds]
    print(machine(), compared(heat), sep="\n\n")
    ours, theirs = heat[0]
    print(f"\nRMSE: {ours['error']:.1e}, and SMT's {theirs['error']:.1e}")
    print(f"The second process found {ours['hits']} of its {ours['programs']} programs in the cache.")
    print(f"Programs compiled for 30 batch sizes up to 128: {timed('batch_sizes')['compilations']}")
    large = timed("million")
    for label in ("default", "without a local link"):
        ratio = f"{large[label] / large['gram']:.1f}× the {shown(large['gram'])} of y @ y.T"
        print(f"A million outputs, {label}: the fit takes {shown(large[label])} more, {ratio}")


if __name__ == "__main__":
    main()
