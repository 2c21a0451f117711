"""A solver written in JAX gives its gradients by `jacfwd`, and then six runs are enough."""

import jax
import jax.numpy as jnp
import numpy as np

import dcjax

jax.config.update("jax_enable_x64", True)
LOW, HIGH, NODES = [1.0, 0.0, 1.0], [3.0, 0.6, 2.0], 100


def fin(x: jax.Array) -> jax.Array:
    """The excess temperature along a tapered fin, from its cooling rate, its taper and the temperature of its base."""
    cooling, taper, base = x
    conductance = NODES**2 * (1 - taper * (jnp.arange(NODES) + 0.5) / NODES)
    outwards = conductance[1:]
    matrix = (
        jnp.diag(conductance + jnp.append(outwards, 0) + cooling**2) - jnp.diag(outwards, 1) - jnp.diag(outwards, -1)
    )
    return jnp.linalg.solve(matrix, jnp.zeros(NODES).at[0].set(conductance[0] * base))


(x,) = dcjax.nested_design(LOW, HIGH, runs=[6])
y = np.array([fin(run) for run in x])
# jacfwd puts the inputs last, and dcjax wants them before the field.
dy = np.array([jax.jacfwd(fin)(run).T for run in x])

query = np.random.default_rng(0).uniform(LOW, HIGH, (100, 3))
truth = np.array([fin(run) for run in query])
for name, gradients in (("values alone", None), ("with gradients", [dy])):
    mean, var = dcjax.predict(dcjax.fit([x], [y], gradients=gradients), query)
    error, inside = dcjax.metrics.rmse(mean, truth), dcjax.metrics.coverage(mean, var, truth)
    print(
        f"{name}: RMSE {error:.5f}, of a predicted {np.sqrt(var.mean()):.5f}; {100 * inside:.1f}% inside the intervals"
    )
