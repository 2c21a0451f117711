"""The package's own processes and training, for scores that a rival has chosen."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dcjax.bank import moments
from dcjax.candidates import Latents, Process, candidates_for, pose
from dcjax.conditioning import condition
from dcjax.config import Config
from dcjax.host import as_working, in_parallel
from dcjax.joint import train_jointly
from dcjax.priors import ByTerm
from dcjax.starts import train_alone

Regressor = Callable[[Float[np.ndarray, "m width"]], tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "m rank"]]]
PAPER = Config.paper()


def trained(latents: Latents, terms: ByTerm | None = None) -> list[Process]:
    """A squared exponential process for each column, or one with the `terms` that are true."""
    config = PAPER if terms is None else Config(without=[name for name in PAPER.without if name != "trend"])
    processes = pose(latents, candidates_for(config, True), config)
    if terms is not None:
        active = as_working(terms.vector(latents.inputs, latents.points.shape[1] - latents.inputs))
        processes = [p._replace(kernel=p.kernel._replace(active=active)) for p in processes]
    processes = list(in_parallel(lambda p: train_alone(p, config, None, False), processes, "training"))
    return train_jointly([processes], config.max_iterations, None).params[0] if len(latents.values) > 1 else processes


def as_latents(points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"]) -> Latents:
    """Values of about unit size, at points whose first columns are the inputs."""
    return Latents(points, inputs, values, np.ones(values.shape[1]), np.zeros(values.shape))


def regress(
    points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"], terms: ByTerm | None = None
) -> Regressor:
    """The posterior mean and variance of each column."""
    centre, spread = values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
    latents = as_latents(points, inputs, (values - centre) / spread)
    bank = condition(trained(latents, terms), latents, points, None, PAPER)[0]

    def posterior(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = map(np.asarray, moments(bank, as_working(u)))
        return centre + spread * mean, spread**2 * variance

    return posterior
