"""The package's own processes and training, for scores that a rival has chosen."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._estimate.conditioning import condition
from dcjax._estimate.processes import Latents, Processes, build_processes
from dcjax._estimate.training import started, train_jointly
from dcjax._model.posterior import moments
from dcjax._process.candidates import PAPERS
from dcjax._process.forms import Axes, even_shares
from dcjax._runtime.arrays import as_working
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.trees import rows_of
from dcjax.config import Config

Regressor = Callable[[Float[np.ndarray, "m width"]], tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "m rank"]]]
PAPER = Config.paper()


def _trained(latents: Latents, form: Callable = PAPERS.form) -> Processes:
    config = Config(without=PAPER.without, sparse_above=len(latents.values))
    processes = started(build_processes(latents, [PAPERS._replace(form=form, pooled=False)], config))
    return train_jointly([processes], config.max_iterations)[0][0] if len(latents.values) > 1 else processes


def _as_latents(points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"]) -> Latents:
    return Latents(Axes(points, even_shares(inputs)), values, np.ones(values.shape[1]), np.zeros(values.shape))


def trained_kernel(points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, " n"]) -> Any:
    """The paper's, with its noise, for values of about unit size at points whose first columns are the inputs."""
    return rows_of(_trained(_as_latents(points, inputs, values[:, None])).stacks[0].kernel, 0)


def regress(
    points: Float[np.ndarray, "n width"], inputs: int, values: Float[np.ndarray, "n rank"], form: Callable = PAPERS.form
) -> Regressor:
    """The posterior mean and variance of each column, each with a kernel of its own."""
    centre, spread = values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
    latents = _as_latents(points, inputs, (values - centre) / spread)
    posterior = condition(_trained(latents, form), latents, PAPER)[0]

    def predict(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = through_xla(moments, posterior, as_working(u))
        return centre + spread * mean, spread**2 * variance

    return predict
