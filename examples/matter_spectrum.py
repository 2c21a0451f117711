"""Emulates the matter power spectrum from 50 cheap N-body simulations and 3 expensive ones.

The data is by Ming-Feng Ho, Simeon Bird and Christian Shelton, under Apache-2.0. It is the folder data/50_LR_3_HR of
https://github.com/jibanCat/matter_multi_fidelity_emu
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import dcjax

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path, nargs="?", help="your copy of data/50_LR_3_HR")
folder = parser.parse_args().folder
if folder is None or not folder.is_dir():
    parser.error(f"pass the folder that holds the data.\n\n{__doc__}")


def read(name: str) -> np.ndarray:
    """A table with one run a row."""
    path = folder / f"{name}.txt"
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return np.loadtxt(text.splitlines(), ndmin=2)
    except (OSError, ValueError) as cause:
        parser.error(f"{path} is not a table of numbers ({cause}); download it again.\n\n{__doc__}")


xs = [read(f"train_input_fidelity_{level}") for level in (0, 1)]
ys = [read(f"train_output_fidelity_{level}") for level in (0, 1)]
x, truth = read("test_input"), read("test_output")

model = dcjax.fit(xs, ys)
prediction = dcjax.predict(model, x)
print(dcjax.summary(model))
# The files hold the base-10 logarithm of the spectrum.
print(f"Mean relative error on {len(x)} test runs: {np.mean(abs(10 ** (prediction.mean - truth) - 1)):.2%}")
print(f"True values inside the 95% bars: {dcjax.metrics.coverage(*prediction, truth):.0%}")
print("Data: Ho, Bird and Shelton, https://github.com/jibanCat/matter_multi_fidelity_emu")
