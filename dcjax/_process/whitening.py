"""The preconditioner of the joint run: steps in which the loss has about unit curvature, and bounds are still a box.

A hyperparameter *leads* if it is shared or near a bound. It moves along its own axis, and the others of its process
follow as the curvature says that they should. Those others then have steps of their own, which are whitened.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._process.newton import LONGEST_STEP
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace, ratio
from dcjax._runtime.loops import map_rows

# The least curvature. A step along a flat direction is then about one in a logarithm.
RIDGE = 1
# A hyperparameter within the first distance of a bound leads. One that is beyond it by the second no longer moves.
NEAR_BOUND, ROUNDING = 1.0, 1e-4
# The bound on a whitened step, which no run reaches.
FAR = 1e4


class Steps(NamedTuple):
    """The one pytree that the joint run moves."""

    shared: Float[Any, " shared"]
    own: list[Float[Any, "kernels p"]]
    """For each stack of processes, of every level."""


class Start(NamedTuple):
    """Where a stack of processes begins."""

    theta: Float[Any, "kernels p"]
    gradient: Float[Any, "kernels p"]
    information_root: Float[Any, "kernels rows p"]
    prior: Prior
    shared: Float[np.ndarray, "shared p"]
    """Picks the shared hyperparameters from `theta`. Its rows are zero if the kernels have none."""


def _damped(curvature: Float[Any, "p p"], gradient: Float[Any, " p"]) -> Float[Any, "p p"]:
    """With the ridge that keeps a Newton step to about `LONGEST_STEP`.

    The line search sees only the sum of the losses, so it would let one process leap to a poor optimum.
    """
    xp, identity = namespace(curvature, gradient), np.eye(len(gradient), dtype=gradient.dtype)
    for _ in range(2):
        step = xp.linalg.solve(curvature, gradient)
        along_step = ratio(step @ gradient, step @ step)
        curvature = curvature + identity * along_step * xp.maximum(abs(step).max() / LONGEST_STEP - 1, 0)
    return curvature


def _directions(
    gradient: Float[Any, " p"], root: Float[Any, "rows p"], prior: Prior, leads: Float[Any, " p"]
) -> tuple[Float[Any, "p p"], Float[Any, " p"]]:
    """One process's directions as columns, and the curvature along each."""
    xp, follows = namespace(root, prior, leads), 1 - leads
    curvature = root.T @ root + xp.diag(prior.precision + RIDGE) - prior.ties.T @ prior.ties
    # In single precision, rounding can leave a stiff matrix indefinite.
    curvature += xp.diag(xp.diag(curvature)) * len(leads) * np.finfo(curvature.dtype).eps
    curvature = _damped(curvature, gradient * follows)
    among_followers = curvature * xp.outer(follows, follows) + xp.diag(leads)
    whitened = xp.linalg.inv(xp.linalg.cholesky(among_followers)).T * follows
    pull = whitened.T @ (curvature * leads)
    stiffness = xp.maximum(xp.diag(curvature) - (pull**2).sum(0), RIDGE)
    return whitened + xp.diag(leads) - whitened @ pull, xp.where(leads > 0, stiffness, 1)


class Whitening:
    """The linear map from `Steps` to the hyperparameters of every stack."""

    def __init__(self, starts: Sequence[Start]) -> None:
        xp, self.starts = namespace(starts), starts
        pinned = [start.prior.lower == start.prior.upper for start in starts]
        shared = [start.shared.any(0) for start in starts]
        room = [xp.minimum(start.theta - start.prior.lower, start.prior.upper - start.theta) for start in starts]
        leads = [(own < NEAR_BOUND) | common for own, common in zip(room, shared, strict=True)]
        found = [
            map_rows(_directions, start.gradient, start.information_root, start.prior, own.astype(start.theta.dtype))
            for start, own in zip(starts, leads, strict=True)
        ]
        # The shared hyperparameters begin at the processes' mean, weighted by how much each knows of them.
        stiffness = [own @ start.shared.T for start, (_, own) in zip(starts, found, strict=True)]
        total = sum(own.sum(0) for own in stiffness)
        values = [start.theta @ start.shared.T for start in starts]
        agreed = sum((own * value).sum(0) for own, value in zip(stiffness, values, strict=True)) / total
        self.origins, self.matrices, lower, upper = [], [], [], []
        for start, (directions, own), lead, common, fixed in zip(starts, found, leads, shared, pinned, strict=True):
            shift = (agreed @ start.shared - start.theta) * common
            origin = xp.clip(start.theta + _times(directions, shift), start.prior.lower, start.prior.upper)
            unit = xp.where(common, total @ start.shared, own) ** -0.5
            self.origins.append(origin)
            self.matrices.append(directions * (unit * ~fixed)[:, None])
            lower.append(xp.where(lead, (start.prior.lower - origin) / unit, -FAR))
            upper.append(xp.where(lead, (start.prior.upper - origin) / unit, FAR))
        self.bounds = self._bound(lower, xp.max, -FAR), self._bound(upper, xp.min, FAR)

    def _bound(self, sides: list[Float[Any, "kernels p"]], tightest: Any, far: float) -> Steps:
        xp, pairs = namespace(sides), list(zip(self.starts, sides, strict=True))
        shared = [xp.where(start.shared.any(1), side @ start.shared.T, far) for start, side in pairs]
        return Steps(tightest(xp.concatenate(shared), axis=0), [side * ~start.shared.any(0) for start, side in pairs])

    def _unbounded(self, steps: Steps) -> list[Float[Any, "kernels p"]]:
        parts = zip(self.starts, self.origins, self.matrices, steps.own, strict=True)
        return [origin + _times(matrix, own + steps.shared @ start.shared) for start, origin, matrix, own in parts]

    def thetas(self, steps: Steps) -> list[Float[Any, "kernels p"]]:
        """A follower that goes as far as its bound stays there."""
        pairs = zip(self._unbounded(steps), self.starts, strict=True)
        return [theta.clip(start.prior.lower, start.prior.upper) for theta, start in pairs]

    def pulled_back(self, steps: Steps, gradients: list[Float[Any, "kernels p"]]) -> tuple[Float[Any, ""], Steps]:
        """A penalty that draws followers back from beyond their bounds, and the gradient by the steps with it."""
        penalty, shared, own = 0, 0 * steps.shared, []
        excesses = [far - theta for far, theta in zip(self._unbounded(steps), self.thetas(steps), strict=True)]
        for start, excess, matrix, gradient in zip(self.starts, excesses, self.matrices, gradients, strict=True):
            pulled = _times(matrix.mT, gradient * (abs(excess) < ROUNDING) + excess)
            penalty, shared = penalty + (excess**2).sum() / 2, shared + start.shared @ pulled.sum(0)
            own.append(pulled * ~start.shared.any(0))
        return penalty, Steps(shared, own)


def _times(matrices: Float[Any, "kernels p p"], vectors: Float[Any, "kernels p"]) -> Float[Any, "kernels p"]:
    return (matrices @ vectors[..., None])[..., 0]
