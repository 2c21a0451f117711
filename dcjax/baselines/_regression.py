"""The package's own processes and training, for scores that a rival has chosen."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dcjax._estimate.candidates import Latents, Processes, build_processes, candidates_for, even_shares
from dcjax._estimate.conditioning import condition
from dcjax._estimate.training import train_each, train_jointly
from dcjax._model.posterior import moments
from dcjax._process.priors import ByTerm
from dcjax._runtime.arrays import as_working
from dcjax.config import Config

Regressor = Callable[[Float[np.ndarray, "m width"]], tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "m rank"]]]
PAPER = Config.paper()


def trained(latents: Latents, terms: ByTerm | None = None) -> Processes:
    """A squared exponential process for each column, or one with the `terms` that are true."""
    without = [name for name in PAPER.without if terms is None or name != "trend"]
    config = Config(without=without, sparse_above=len(latents.values))
    processes = build_processes(latents, candidates_for(config, True), config)
    if terms is not None:
        active = as_working(terms.vector(latents.inputs, latents.points.shape[1] - latents.inputs))
        active = np.broadcast_to(active, processes.kernels.active.shape)
        processes = processes._replace(kernels=processes.kernels._replace(active=active))
    processes = train_each(processes)
    return train_jointly([processes], config.max_iterations)[0][0] if len(latents.values) > 1 else processes


def as_latents(points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"]) -> Latents:
    """Values of about unit size, at points whose first columns are the inputs."""
    return Latents(points, even_shares(inputs), values, np.ones(values.shape[1]), np.zeros(values.shape))


def regress(
    points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"], terms: ByTerm | None = None
) -> Regressor:
    """The posterior mean and variance of each column."""
    centre, spread = values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
    latents = as_latents(points, inputs, (values - centre) / spread)
    posterior = condition(trained(latents, terms), latents, PAPER)[0]

    def predict(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = map(np.asarray, moments(posterior, as_working(u)))
        return centre + spread * mean, spread**2 * variance

    return predict
