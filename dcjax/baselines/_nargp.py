"""NARGP (Perdikaris et al., 2017) on each principal component."""

import numpy as np

from dcjax._predict.latents import antithetic
from dcjax._process.forms import Axes, Form
from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import Regressor, regress
from dcjax.config import Config
from dcjax.kernels import Sum

DRAWS = 64


def _form(axes: Axes, config: Config) -> Sum:
    """k(x, x′) · k(z, z′) + k(x, x′)."""
    return Sum(Form(curved_in_features=True)(axes, config), Form()(axes, config))


def fit_nargp(data: Data) -> Predictor:
    """Each score is a nonlinear function of the input and of the same score one level below."""
    reduction, inputs = Reduction(data), data.runs[0].x.shape[1]
    scores = reduction.scores()
    first = regress(data.runs[0].x, inputs, scores[0])

    def chain(r: int) -> list[Regressor]:
        levels = zip(data.runs[1:], scores[1:], scores, strict=False)
        return [
            regress(np.c_[runs.x, below[runs.pairs[-1], r]], inputs, own[:, [r]], _form) for runs, own, below in levels
        ]

    chains = [chain(r) for r in range(scores[0].shape[1])]
    normals = np.asarray(antithetic(None, DRAWS, len(scores), np.float32))

    def predict_scores(u: np.ndarray) -> np.ndarray:
        means, variances = (np.tile(part, (len(normals), 1)) for part in first(u))
        tiled, noise = np.tile(u, (len(normals), 1)), np.repeat(normals, len(u), axis=0)
        for r, links in enumerate(chains):
            for f, link in enumerate(links):
                drawn = means[:, r] + np.sqrt(variances[:, r]) * noise[:, f]
                means[:, [r]], variances[:, [r]] = link(np.c_[tiled, drawn])
        return means.reshape(len(normals), len(u), -1).mean(0)

    return lambda u: reduction.from_scores(predict_scores(u), scores)
