"""Finds the inputs that bring the final temperature nearest a wanted profile, and checks them on the simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from heat_problem import HIGH, LOW, emulator, simulate

import dcjax

model, wanted = emulator(), 4 + 3 * jnp.linspace(1, -1, 100) ** 3
optimiser = optax.adam(0.03)


def mismatch(fields: jax.Array) -> jax.Array:
    return jnp.mean((fields[..., -1, :] - wanted) ** 2, axis=-1)


def step(carry: tuple, _: None) -> tuple[tuple, None]:
    unit, state = carry
    gradient = jax.grad(lambda unit: mismatch(dcjax.predict_mean(model, LOW + (HIGH - LOW) * unit)))(unit)
    change, state = optimiser.update(gradient, state)
    return (optax.projections.projection_box(unit + change, 0.0, 1.0), state), None


start = jnp.full(3, 0.5)
(unit, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=400)
best = np.asarray(LOW + (HIGH - LOW) * unit)
print("optimum:", best.round(4))
print(f"mismatch there, emulated:  {mismatch(dcjax.predict_mean(model, best)):.4f}")
print(f"mismatch there, simulated: {mismatch(simulate(best[None]))[0]:.4f}")
print(f"best of 512 simulations:   {mismatch(simulate(dcjax.nested_design(LOW, HIGH, [512])[0])).min():.4f}")
