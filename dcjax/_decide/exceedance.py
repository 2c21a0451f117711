"""The probability that a quantity passes a limit."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.spatial.distance import cdist
from scipy.special import ndtr, stdtrit

from dcjax._decide.rare import Samples, rare_samples
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import with_labels
from dcjax._model.float32 import usable
from dcjax._model.model import Model, input_names
from dcjax._model.padding import padded_model
from dcjax._predict.domain import standardised
from dcjax._predict.queries import check_count, generator_from
from dcjax._runtime.arrays import ratio
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import warn
from dcjax._uq.distributions import laws_for
from dcjax._uq.draws import JOINT_DRAWS, evaluate, joint_normals, screened
from dcjax._uq.quantities import checked_quantity

# The emulator is drawn jointly at this many samples. Each other sample errs as the nearest of them does.
ANCHORS = 128
NEXT_RUNS, TAIL_POINTS = 8, 40
# An emulator's misses in a tail lean to one side more than its kernels expect, and do not average out over the failure
# region. So each draw also has an error that all samples share, of this many error bars.
SHARED_ERROR = 0.7


class Exceedance(NamedTuple):
    """The probability that a quantity passes its limit."""

    probability: float
    """That of the emulator's mean, kept between the quartiles of its draws'."""
    low: float
    high: float
    """The ends of a 95% interval, which counts both the emulator and the sampling."""
    next_runs: Float[np.ndarray, "8 inputs"]
    """The inputs whose runs narrow the interval most, best first, each allowing for those before it."""
    outside: float
    """The share of the probability that lies outside the box of the runs."""
    limit: float
    tail: Float[np.ndarray, "4 limits"]
    """Other limits, then `low`, `probability` and `high` for each of them."""
    names: tuple[str, ...]
    """Of the inputs."""


def _doubt(samples: Samples) -> Float[np.ndarray, " n"]:
    """How much each sample adds to the doubt about the probability. If none is near the limit, the nearest do."""
    distance = abs(samples.mean) / (samples.deviation + np.finfo(np.float32).eps * abs(samples.mean).max() + 1e-300)
    # The deviations are rough, so the tail is heavier than a Gaussian's.
    return samples.weights * (1 + distance**2 / 6) ** -3.5


def _anchors(samples: Samples, rng: np.random.Generator) -> Int[np.ndarray, " anchors"]:
    """Drawn without replacement by their doubt. Half of them ignore the weights, and so serve the hopeful draws."""
    doubt, chosen = _doubt(samples), np.zeros(0, int)
    for chances in (doubt, _doubt(samples._replace(weights=np.ones_like(doubt)))):
        race = chances / rng.exponential(size=len(doubt))
        race[chosen] = -1
        chosen = np.r_[chosen, np.argsort(-race)[: ANCHORS // 2]]
    return chosen


def _shared_errors(model: Model, rng: np.random.Generator) -> Float[np.ndarray, " draws"]:
    """Student's t, since few runs leave the size of the error bars in doubt too."""
    freedom = max(float(on_host(model.levels[-1].diagnostics.runs)) - 1, 2)
    return SHARED_ERROR * rng.permutation(stdtrit(freedom, (np.arange(JOINT_DRAWS) + 0.5) / JOINT_DRAWS))


def _next_runs(errors: Float[np.ndarray, "draws anchors"], doubt: Float[np.ndarray, " anchors"]) -> list[int]:
    """Each removes most of the variance of the errors near the limit."""
    errors = ratio(errors - errors.mean(0), errors.std(0))
    covariance, chosen = errors.T @ errors / len(errors), list[int]()
    for _ in range(NEXT_RUNS):
        # The floor keeps an anchor that is already well known from seeming to tell much.
        variance = covariance.diagonal() + 1e-2
        gains = (doubt @ covariance) ** 2 / doubt.sum() + doubt @ covariance**2
        gains = np.where(np.isin(np.arange(len(doubt)), chosen), -1, gains / variance)
        chosen.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variance[best]
    return chosen


def _share_outside(model: Model, x: Float[np.ndarray, "n inputs"], weights: Float[np.ndarray, " n"]) -> float:
    beyond = abs(standardised(model, x)[:, : len(model.box.reals)]) > 1
    share = float(ratio(weights @ beyond.any(1), weights.sum()))
    if share > 0.5:
        name = input_names(model)[model.box.reals[(weights @ beyond).argmax()]]
        warn(
            f"{share:.0%} of the failure probability lies outside the design, mostly along {name!r}, where the "
            "emulator extrapolates. Make the runs in next_runs, and refit."
        )
    return share


def _passing(
    samples: Samples, excess: Float[np.ndarray, "draws n"], weights: Float[np.ndarray, "draws n"], step: float
) -> tuple[float, float, float]:
    """`low`, `probability` and `high` for an excess above a step. The rarer side is summed, since it errs less."""
    is_rare = samples.weights @ (samples.mean > step) < 0.5

    def summed(excess: Float[np.ndarray, "*draws n"], weights: Float[np.ndarray, "*draws n"]) -> np.ndarray:
        rarer = np.sum(weights, axis=-1, where=(excess > step) == is_rare)
        return np.clip(rarer if is_rare else 1 - rarer, 0, 1)

    low, first, third, high = np.quantile(summed(excess, weights), [0.025, 0.25, 0.75, 0.975]).tolist()
    # Error bars that are too wide inflate every draw's probability, but not that of the mean.
    return low, float(np.clip(summed(samples.mean, samples.weights), first, third)), high


def _steps(excess: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " steps"]:
    """From the median excess to a little beyond zero."""
    median = np.quantile(excess, 0.5, weights=weights, method="inverted_cdf")
    beyond = np.quantile(excess, 0.9 if median < 0 else 0.1)
    ends = median, beyond, -median / 10
    return np.linspace(min(ends), max(ends), TAIL_POINTS)


@collective
def exceedance(
    model: Model,
    quantity: Any,
    limit: float,
    low: Any = None,
    high: Any = None,
    *,
    distributions: Any = None,
    samples: int = 8192,
    key: PRNGKeyArray | None = None,
) -> Exceedance:
    """The probability that a quantity is above a limit, for independent inputs. It may be as small as 1e-8.

    Args:
        model: A fitted model.
        quantity: A JAX function `quantity(field, x)` of one field and its input, which gives one number.
        limit: Failure is a quantity above it. For failure below a limit, negate both.
        low: The lower bound of each input.
        high: The upper bound of each input.
        distributions: In place of the bounds, as in `sobol_indices`.
        samples: Of the inputs. Four times as many halve the sampling error.
        key: Chooses the samples and the draws. Without it they are fixed.

    Warns:
        UserWarning: If most of the probability lies outside the design, or if no failure was found.
    """
    model, count, rng = usable(model), check_count(samples, "samples", 2 * ANCHORS), generator_from(key)
    quantities = (checked_quantity(model, quantity, "quantity"),)
    if np.size(limit) != 1 or not np.isfinite(limit := real_array(limit, "limit").astype(float).item()):
        raise ValueError(f"limit is {limit}; pass one finite number.")
    require_memory(3 * 8 * JOINT_DRAWS * count, f"Weighing {count} samples", "pass fewer samples", on_host=True)
    quantiles, emulator = laws_for(model, low, high, distributions), padded_model(model)

    def excess_at(u: Float[np.ndarray, "n inputs"]) -> tuple[np.ndarray, np.ndarray]:
        mean, deviation = screened(emulator, quantities, quantiles(ndtr(u)))
        return mean[:, 0] - limit, deviation[:, 0]

    found, least = rare_samples(excess_at, len(model.box.centre), count, rng)
    x, anchors = quantiles(ndtr(found.u)), _anchors(found, rng)
    normals, seeds = joint_normals(emulator, x[anchors], rng), rng.integers(2**31, size=JOINT_DRAWS)
    drawn = evaluate(emulator, quantities, x[anchors], normals, seeds)[..., 0] - limit
    # In the screening's deviations, which corrects those too.
    errors = ratio(drawn - found.mean[anchors], found.deviation[anchors])
    nearest = cdist(standardised(model, x), standardised(model, x[anchors])).argmin(1)
    excess = found.mean + found.deviation * (errors[:, nearest] + _shared_errors(model, rng)[:, None])
    # Each draw has a bootstrap of the samples, which adds their error to its own.
    weights = found.weights * rng.exponential(size=excess.shape)
    lowest, probability, highest = _passing(found, excess, weights, 0)
    if probability == 0:
        highest = max(highest, least)
        warn(
            f"No failure was found in the emulator's mean, and its draws put the probability below {highest:.0e}. It "
            "cannot know of a failure that no run hints at, so check the limit and its unit, and try next_runs."
        )
    tail = [[limit + step, *_passing(found, excess, weights, step)] for step in _steps(found.mean, found.weights)]
    next_runs = anchors[_next_runs(errors, np.bincount(nearest, _doubt(found), ANCHORS))]
    return Exceedance(
        probability=probability,
        low=1 - least if lowest == 1 else lowest,
        high=highest,
        next_runs=with_labels(x[next_runs], model.plan.schema.inputs),
        outside=_share_outside(model, x, found.weights * np.mean(excess > 0, axis=0)) if probability else 0.0,
        limit=limit,
        tail=np.transpose(tail),
        names=input_names(model),
    )
