"""Where the input maps of a level's kernels are expected, from a ridge regression of its latents."""

from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._estimate.state import DerivativeData, LevelData, Residual
from dcjax._process.forms import SHARED_PLACES, Axes, direction_count
from dcjax._process.input_maps import Places
from dcjax._runtime.arrays import namespace, ratio, root, stop_gradient
from dcjax._runtime.padding import padded
from dcjax.config import Config


def _slopes(axes: Axes, targets: Float[Any, "n k"]) -> Float[Any, "inputs k"]:
    x = stop_gradient(axes.points[:, : axes.inputs])
    return namespace(x, targets).linalg.solve(x.T @ x + np.eye(axes.inputs) * len(x) / 30, x.T @ targets)


def _principal_axes(slopes: Float[Any, "inputs k"]) -> Float[Any, "inputs inputs"]:
    xp = namespace(slopes)
    axes = xp.linalg.eigh(slopes @ slopes.T)[1].T[::-1]
    return axes * xp.where(axes.sum(1, keepdims=True) < 0, -1, 1)


def _gradients(data: DerivativeData, derivatives: Float[Any, "m k"]) -> Float[Any, "inputs runs*k"]:
    """Of each run. Where a derivative is not given, it is the mean of those that are."""
    mean = np.linalg.lstsq(data.tangents, derivatives, rcond=None)[0]
    rest = derivatives - data.tangents @ mean
    return np.hstack(
        [mean + data.tangents[data.runs == run].T @ rest[data.runs == run] for run in np.unique(data.runs)]
    )


def guessed_places(axes: Axes, targets: Float[Any, "n k"], config: Config) -> Places | None:
    """The principal components of the labels' effects, with the spread of an input. Two labels need no places."""
    if axes.box is None or {"directions", "averaging"} & set(config.without):
        return None
    columns = [column for column, kind in axes.box.others if kind.width > 2]
    if not columns:
        return None
    slopes, found = _slopes(axes, targets), []
    for column in columns:
        effects = slopes[axes.box.sources == column]
        components = _principal_axes(effects - effects.mean(0))[:SHARED_PLACES]
        found.append(components.T * (len(effects) / 3) ** 0.5)
    return Places(tuple(found), axes.inputs - sum(map(len, found)))


def places_above(axes: Axes, lowest: Axes) -> Places | None:
    """The lowest level's, and one more dimension for a property that only the finer physics feels.

    A label with no run at this level could have no place along that, so its category does without.
    """
    if axes.places is None or lowest.places is None:
        return None
    xp, own = namespace(axes.points, lowest.places), axes.places
    parts = zip(lowest.places.places, own.places, own.split(axes.points)[1:-1], strict=True)
    found = [xp.hstack([shared, guess[:, :1] * (labels > 0).any(0).all()]) for shared, guess, labels in parts]
    return Places(tuple(found), own.first)


def with_guesses(axes: Axes, data: LevelData, residual: Residual) -> Axes:
    """Directions are the principal axes of the slopes, as in Constantine (2015)."""
    # Small latents have a greater say than in the field, since they show the further directions.
    say = stop_gradient(root(ratio(residual.sizes, residual.sizes[0])))
    targets = stop_gradient(residual.scores) * say
    axes = axes._replace(places=guessed_places(axes, targets, data.config))
    if data.lower.fits:
        axes = axes._replace(places=places_above(axes, data.lower.fits[0].model.latents.axes))
    placed = axes.placed()
    if direction_count(placed, data.config):
        slopes = _slopes(placed, targets)
        if data.derivatives is not None and residual.derivatives is not None:
            gradients = _gradients(data.derivatives, (residual.derivatives * say)[:, : residual.rank])
            slopes = np.hstack([slopes, padded(gradients[: axes.continuous], len(slopes))])
        axes = axes._replace(directions=_principal_axes(slopes))
    return axes
