"""How likely the rod is to overheat, and a few runs that narrow the answer."""

import warnings

import jax
import numpy as np
from heat_problem import at_end
from scipy import stats

import dcjax

LIMIT = 14
laws = [stats.norm(0.5, 0.1), stats.norm(-0.5, 0.1), stats.lognorm(0.25, scale=0.04)]
# A rare failure lies beyond the first runs. The loop below is the remedy that this warning names.
warnings.filterwarnings("ignore", ".*lies outside the design")


def peak(field: jax.Array, x: jax.Array) -> jax.Array:
    return field.max()


xs = dcjax.nested_design(distributions=laws, runs=[16, 4])
ys = [at_end(x, level) for level, x in enumerate(xs)]
model = dcjax.fit(xs, ys, dcjax.Config(rank=6))
found = dcjax.exceedance(model, peak, LIMIT, distributions=laws)
print(f"before: {1e6 * found.probability:.1f} in a million, from {1e6 * found.low:.1f} to {1e6 * found.high:.1f}")

more = found.next_runs[:4]
xs, ys = [np.r_[x, more] for x in xs], [np.r_[y, at_end(more, level)] for level, y in enumerate(ys)]
found = dcjax.exceedance(dcjax.refit(model, xs, ys, train=True), peak, LIMIT, distributions=laws)
print(f"after:  {1e6 * found.probability:.1f} in a million, from {1e6 * found.low:.1f} to {1e6 * found.high:.1f}")
dcjax.plot.tail(found).figure.savefig("tail.png")
