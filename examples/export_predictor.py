"""Exports a predictor with jax.export, and runs it in a process that cannot import dcjax."""

import subprocess
import sys
from pathlib import Path

import jax
from heat_problem import HIDDEN_INPUT, emulator

import dcjax

model = emulator()
any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("points, 3"), "float64")
exported = jax.export.export(jax.jit(lambda x: tuple(dcjax.predict(model, x))))(any_batch)
Path("predictor.bin").write_bytes(exported.serialize())

ELSEWHERE = f"""
import sys
sys.modules["dcjax"] = None
import jax
jax.config.update("jax_enable_x64", True)
predictor = jax.export.deserialize(bytearray(open("predictor.bin", "rb").read()))
mean, var = predictor.call(jax.numpy.array([{HIDDEN_INPUT.tolist()}]))
print(f"without dcjax: {{mean.mean():.6f}}")
"""
print(f"with dcjax:    {dcjax.predict(model, HIDDEN_INPUT).mean.mean():.6f}", flush=True)
subprocess.run([sys.executable, "-c", ELSEWHERE], check=True)
