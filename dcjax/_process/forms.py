"""The forms of the built-in kernel and of a user's, with their priors.

Inputs lie in [−1, 1] and latents have unit variance, so one prior serves every problem. A simulator is expected to be
smooth across the box, nearly free of noise, and nearly linear in the level below.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcjax._inputs.box import Box
from dcjax._process import user_kernel
from dcjax._process.input_maps import Bend, Directions, Mapped, Places, UserUnits
from dcjax._process.kernel import DerivativeError, NoisyKernel, prior_variance
from dcjax._process.priors import OFF, Hyperprior, beside, fixed
from dcjax._process.terms import SMOOTHEST, Matern, PaperKernel, Trend
from dcjax._runtime.arrays import as_working, namespace, stop_gradient
from dcjax._runtime.compiling import through_xla
from dcjax.config import Config
from dcjax.kernels import Product, Sum

# Of logarithms: the mean, the deviation, and bounds at which a term is as good as absent, or swamps all the others.
PRIORS: dict[str, Any] = {
    "input precision": Hyperprior(-0.7, 3, -14, 9, rougher=2, roughest=4),
    "feature precision": Hyperprior(-2, 2, -14, 6, rougher=2, roughest=4),
    "direction precision": Hyperprior(-2, 2, -14, 9, rougher=1, roughest=2),
    "label precision": Hyperprior(-5, 3, -16, 4, rougher=1, roughest=2),
    "label slope": Hyperprior(-9, 3, -16, 8),
    "bend": Hyperprior(0, 0.5, -3, 3),
    "input slope": Hyperprior(-2, 2, -16, 10),
    "feature slope": Hyperprior(1, 2, -16, 12),
    "amplitude": Hyperprior(-1, 5, -16, 12),
    "constant": Hyperprior(0, 2, -8, 8),
    "noise": Hyperprior(-9, 5, -32, 1, roughest=4),
    "derivative noise": Hyperprior(-9, 5, -32, 12, roughest=4),
    "relative noise": Hyperprior(-9, 5, -32, 2, rougher=3, roughest=4),
    "bias": Hyperprior(-9, 5, -32, 4, rougher=3, roughest=4),
    "off": fixed(OFF),
}
# A bend that stopped at the edge of the box would be a kink that the error bars know nothing of.
BEND_REACH = 2.0
# A kernel has at most this many directions, and this many entries in all of them. Each entry needs this many runs.
MOST_DIRECTIONS, MOST_ENTRIES, RUNS_PER_ENTRY = 3, 64, 3
# The bound on an entry of a direction or of a place, which is about one.
DIRECTIONS_REACH = 8.0
# A direction is the best of many that training passes by, which the curvature at its optimum does not show. So is
# the choice of the inputs that matter, where there are fewer than two runs for each.
SEARCH_COST = 0.5
# The logarithm of a noise under which a derivative tells nothing.
DEAF = 25.0
# All kernels share this many dimensions of a category's places. Every kernel counts their prior, so that is the wider.
SHARED_PLACES, PLACE_DEVIATIONS = 2, (1.5, 0.5)
# Labels stand about equally far from their places. One with no run does so further, by this much in the logarithm.
LABELS_TIED, UNSEEN = 0.9, 2.0


class Axes(NamedTuple):
    """What a level's kernels see: the inputs, and then features of the lower levels."""

    points: Float[Any, "n width"]
    relevance: Float[Any, " inputs"]
    """The share of the variation that the prior expects along each input."""
    box: Box | None = None
    directions: Float[Any, "inputs inputs"] | None = None
    """Orthonormal rows about which learned directions are expected, the most promising first."""
    places: Places | None = None
    """About which those of each category's labels are expected."""
    derivatives: int = 0
    """How many are given beside the values at the points."""
    labels: int = 0
    """How many coordinates of labels follow the features, once those are `placed`."""

    def placed(self) -> "Axes":
        """What a kernel sees behind the `Places`. A category's places share its relevance."""
        if self.places is None:
            return self
        xp, dimensions = namespace(self.relevance), [one.shape[1] for one in self.places.places]
        others, *own, _ = self.places.split(self.relevance[None])
        shared = [xp.full(count, shares.sum() / count) for shares, count in zip(own, dimensions, strict=True)]
        relevance, labels = xp.concatenate([others[0], *shared]), self.inputs - self.places.first
        return self._replace(points=self.places(self.points), relevance=relevance, places=None, labels=labels)

    @property
    def rows(self) -> int:
        """Of values and derivatives."""
        return len(self.points) + self.derivatives

    @property
    def inputs(self) -> int:
        """How many of a point's coordinates are inputs."""
        return len(self.relevance)

    @property
    def continuous(self) -> int:
        """How many of those come before the categories'."""
        return self.inputs if self.box is None else self.box.continuous

    @property
    def features(self) -> int:
        """How many are not."""
        return self.points.shape[1] - self.inputs - self.labels


def even_shares(inputs: int) -> Float[np.ndarray, " inputs"]:
    """The relevance of inputs of which nothing is known."""
    return np.full(inputs, 1 / inputs)


def direction_count(axes: Axes, config: Config) -> int:
    """For which a level's kernels have room. Features of a lower field already follow the directions that move it."""
    if axes.features or axes.inputs == 1 or {"directions", "averaging"} & set(config.without):
        return 0
    return min(MOST_DIRECTIONS, axes.inputs, MOST_ENTRIES // axes.inputs)


def _about_places(guess: Float[Any, "labels dimensions"]) -> Hyperprior:
    """A dimension that is guessed to be zero is held there."""
    shared = np.arange(guess.shape[1]) < SHARED_PLACES
    reach, deviation = DIRECTIONS_REACH * (guess != 0).any(0), np.where(shared, *PLACE_DEVIATIONS)
    return Hyperprior(guess, deviation, -reach, reach, shared=shared, search_cost=SEARCH_COST * ~shared)


@dataclass(frozen=True)
class Form:
    """The built-in kernel: Matérn on the bent points and their directions, plus a trend. It says what each sees."""

    smoothness: float = SMOOTHEST
    curved_in_features: bool = False
    linear_in_features: bool = False
    tied: float = 0
    directed: bool = False
    curved: bool = True
    """Without the Matérn term, it is ridge regression."""

    def precisions(self, axes: Axes, config: Config, of_inputs: bool = True) -> Any:
        """The prior of the stationary term's."""
        # Terms that add up share one budget. The default model's features are scaled to do so already.
        budget = -np.log(max(axes.features, 1)) if "whole_field" in config.without else 0
        return beside(
            self._along("input precision", of_inputs, axes.inputs, namespace(axes.relevance).log(axes.relevance)),
            self._along("feature precision", self.curved_in_features, axes.features, budget),
            self._of_labels("label precision", of_inputs, axes),
        )

    def trend(self, axes: Axes, of_inputs: bool = True) -> Trend:
        """The second term."""
        slopes: Any = beside(
            self._along("input slope", of_inputs, axes.inputs, namespace(axes.relevance).log(axes.relevance)),
            self._along("feature slope", self.linear_in_features, axes.features, 0),
            self._of_labels("label slope", of_inputs, axes),
        )
        return Trend(slopes, PRIORS["constant"])

    def _along(self, name: str, used: bool, count: int, shift: Any) -> Hyperprior:
        return PRIORS[name].on(count, shift, self.tied) if used else PRIORS["off"].on(count)

    def _of_labels(self, name: str, used: bool, axes: Axes) -> Hyperprior:
        """A label with no run is expected to stand further apart than the others, to which the kernel was fitted."""
        is_unseen = (axes.points[:, axes.inputs + axes.features :] < 0).all(0)
        return PRIORS[name].on(axes.labels, UNSEEN * is_unseen, LABELS_TIED) if used else PRIORS["off"].on(axes.labels)

    def _along_directions(self, matern: Matern, axes: Axes, count: int) -> Mapped:
        """Directions that this form does not learn, or that the runs could not determine, are held at zero."""
        affordable = axes.rows // (RUNS_PER_ENTRY * axes.inputs) - 1  # The axes take as many runs as one.
        learned = np.arange(count) < self.directed * affordable
        guess = np.eye(axes.inputs) if axes.directions is None else axes.directions
        reach, used = DIRECTIONS_REACH * learned[:, None], PRIORS["direction precision"]
        mean, cost = guess[:count] * learned[:, None], SEARCH_COST * learned[:, None] * len(axes.points) / axes.rows
        rows: Any = Hyperprior(mean, axes.inputs**-0.5, -reach, reach, search_cost=cost)
        precisions = beside(matern.log_precision, *((used if one else PRIORS["off"]).on(1) for one in learned))
        return Mapped(Directions(rows), replace(matern, log_precision=precisions))

    def __call__(self, axes: Axes, config: Config) -> Any:
        if axes.places is not None:
            return Mapped(jax.tree.map(_about_places, axes.places), self(axes.placed(), config))
        trend, precisions = "trend" not in config.without, self.precisions(axes, config, self.curved)
        if self.curved and not axes.features:
            undetermined = max(1 - axes.rows / (2 * axes.inputs), 0)
            precisions = replace(precisions, search_cost=SEARCH_COST * undetermined)
        amplitude = PRIORS["amplitude"] if trend else replace(PRIORS["amplitude"], mean=0)
        kernel: Any = Matern(precisions, amplitude if self.curved else PRIORS["off"], fixed(self.smoothness))
        if not trend and "averaging" in config.without and self.smoothness == SMOOTHEST:
            kernel = PaperKernel(precisions, amplitude, axes.inputs)
        if count := direction_count(axes, config):
            kernel = self._along_directions(kernel, axes, count)
        if "bend" not in config.without:
            # Axes that are expected to be alike are also expected to be straighter.
            bend = replace(PRIORS["bend"], deviation=PRIORS["bend"].deviation * (1 - self.tied) ** 0.5)
            kernel = Mapped(Bend(bend.on(axes.continuous), fixed(BEND_REACH)), kernel)
        return Sum(kernel, self.trend(axes)) if trend else kernel


@dataclass(frozen=True)
class UsersForm:
    """The user's kernel on the inputs, times an amplitude and the factor that a built-in form has on the features."""

    features: Form

    def __call__(self, axes: Axes, config: Config) -> Any:
        assert config.template is not None and axes.box is not None
        own = Mapped(UserUnits(jax.tree.map(fixed, axes.box)), user_kernel.described(config.template))
        # The amplitude makes up for the size of the user's kernel, whatever its units.
        start, points = stop_gradient(as_working((jax.tree.map(lambda leaf: leaf.mean, own), axes.points)))
        variance = through_xla(prior_variance, start, points).mean()
        shift, prior = -namespace(variance).log(variance), PRIORS["amplitude"]
        amplitude = replace(prior, mean=shift, lower=prior.lower + shift, upper=prior.upper + shift)
        kernel: Any = Product(own, Matern(self.features.precisions(axes, config, False), amplitude, fixed(SMOOTHEST)))
        return kernel if "trend" in config.without else Sum(kernel, self.features.trend(axes, False))


class Candidate(NamedTuple):
    """One way to model all the latents of a level."""

    name: str
    """By which `refit` finds its hyperparameters in an earlier model."""
    form: Callable[[Axes, Config], Any]
    """Gives the kernel, with a `Hyperprior` for each leaf."""
    pooled: bool = True
    """Whether one kernel serves all the latents."""
    heeds_derivatives: bool = True

    def described(self, axes: Axes, config: Config) -> NoisyKernel:
        """With the noise."""
        error = DerivativeError(PRIORS["derivative noise"], PRIORS["relative noise"], PRIORS["bias"])
        error = error if self.heeds_derivatives else DerivativeError(fixed(DEAF), PRIORS["off"], PRIORS["off"])
        return NoisyKernel(
            self.form(axes, config), PRIORS["noise"], derivative_error=error if axes.derivatives else None
        )
