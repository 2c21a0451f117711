"""Recovers the heat equation's inputs from six noisy sensors, with BlackJAX's NUTS."""

import blackjax
import jax
import jax.numpy as jnp
from heat_problem import HIGH, LOW, NOISE, SENSORS, emulator, readings, report

import dcjax

at_sensors, measured = dcjax.probe(emulator(), SENSORS), readings()


def to_box(free: jax.Array) -> jax.Array:
    return LOW + (HIGH - LOW) * jax.nn.sigmoid(free)


def log_density(free: jax.Array) -> jax.Array:
    uniform_prior = jnp.sum(jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))
    return uniform_prior + dcjax.log_likelihood(at_sensors, to_box(free), measured, NOISE)


warm_key, draw_key = jax.random.split(jax.random.key(0))
adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
(state, settings), _ = adaptation.run(warm_key, jnp.zeros(3), num_steps=150)
nuts = blackjax.nuts(log_density, **settings)
_, (states, _) = blackjax.util.run_inference_algorithm(draw_key, nuts, num_steps=300, initial_state=state)
report(to_box(states.position))
