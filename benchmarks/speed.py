"""Speed beside SMT and beside the first release, with the default model in float64. `timings` has the cases.

The first release is installed from git into build/, with this environment's jax.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import machine
from benchmarks.timings import Figures
from experiments.claims import table

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "6caea0a"
BESIDE_SMT = {
    "first": "New process: `fit`, then `predict` on 128 inputs",
    "later": "Later fits",
    "predict": "`predict` on 128 inputs",
}
BESIDE_RELEASE = {
    "likelihood": "The value and gradient of `log_likelihood` for three sensors",
    "sobol": "First `sobol_indices` on 10⁴ outputs",
    "one input": "`predict`, one input, a million outputs",
    "many inputs": "First fit and prediction, 32 inputs, 512/24 runs",
}


def released_python() -> Path:
    """The interpreter of an environment that has the first release."""
    home = ROOT / "build" / f"{RELEASE}-python{sys.version_info.minor}-jax{jax.__version__}"
    python = home / "bin" / "python"
    if not (home / "complete").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        wanted = [f"git+{ROOT.as_uri()}@{RELEASE}", f"jax=={jax.__version__}", "psutil"]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted], check=True)
        (home / "complete").touch()
    return python


def timed(name: str, python: Path | str = sys.executable) -> Figures:
    """From a new process with JAX's own settings. It runs outside the checkout, so it imports the installed dcjax."""
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_COMPILATION"))}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "benchmarks", Path(folder) / "benchmarks")
        printed = subprocess.check_output([python, "-m", "benchmarks.timings", name], cwd=folder, env=plain, text=True)
    return json.loads(printed.splitlines()[-1])


def shown(seconds: float) -> str:
    """Three digits, with a unit."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def compared(title: str, rival: str, rows: dict[str, str], rounds: list[tuple[Figures, Figures]]) -> str:
    """The median times, and the median and range of the ratios within a round."""
    lines = []
    for key, label in rows.items():
        ours, theirs = np.array([(one[key], other[key]) for one, other in rounds if key in one]).T
        ratios = theirs / ours
        times = map(shown, (np.median(ours), np.median(theirs)))
        lines.append([label, *times, f"{np.median(ratios):.1f}× ({ratios.min():.1f} to {ratios.max():.1f})"])
    return table([title, "dcjax", rival, "As fast"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of every case but those with a million outputs")
    rounds, old = range(parser.parse_args().rounds), released_python()
    heat = [(timed("heat"), timed("smt")) for _ in rounds]
    print(machine(), compared("Heat equation, 256/16 runs", "SMT", BESIDE_SMT, heat), sep="\n\n")
    print(f"\nRMSE: {heat[0][0]['error']:.1e}, and SMT's {heat[0][1]['error']:.1e}")
    print(f"Programs compiled for 30 batch sizes up to 128: {timed('batch_sizes')['compilations']}")
    large = timed("million_fit")
    for label in ("default", "without a local link"):
        ratio = f"{large[label] / large['gram']:.1f}× the {shown(large['gram'])} of y @ y.T"
        print(f"A million outputs, {label}: the fit takes {shown(large[label])} more, {ratio}", flush=True)
    pairs = [(timed(name), timed(name, old)) for _ in rounds for name in ("uses", "many_inputs")]
    errors = [one["many inputs' error"] for one in pairs[1]]
    pairs.append((large, timed("million", old)))
    print("", compared("", RELEASE, BESIDE_RELEASE, pairs), sep="\n")
    print(f"\nRMSE with 32 inputs: {errors[0]:.2e}, and {RELEASE}'s {errors[1]:.2e}")


if __name__ == "__main__":
    main()
