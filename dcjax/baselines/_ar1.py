"""AR1 (Kennedy and O'Hagan, 2000) on each principal component, in Le Gratiet's recursive form."""

import numpy as np

from dcjax._process.forms import Axes, Form
from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import regress
from dcjax.config import Config
from dcjax.kernels import Sum


def _form(axes: Axes, config: Config) -> Sum:
    """A smooth function of the input, plus a scale on the lower score and a constant, both integrated out."""
    return Sum(Form()(axes, config), Form(linear_in_features=True).trend(axes, of_inputs=False))


def fit_ar1(data: Data) -> Predictor:
    """Each score is a multiple of the same score one level below, plus an independent process."""
    reduction, inputs = Reduction(data), data.runs[0].x.shape[1]
    scores = reduction.scores()
    first = regress(data.runs[0].x, inputs, scores[0])
    upper = [
        [regress(np.c_[runs.x, below[runs.pairs[-1], r]], inputs, own[:, [r]], _form) for r in range(own.shape[1])]
        for runs, own, below in zip(data.runs[1:], scores[1:], scores, strict=False)
    ]

    def predict_scores(u: np.ndarray) -> np.ndarray:
        mean = first(u)[0]
        for level in upper:  # Each mean is linear in the one below, so passing means is exact.
            mean = np.hstack([posterior(np.c_[u, mean[:, r]])[0] for r, posterior in enumerate(level)])
        return mean

    return lambda u: reduction.from_scores(predict_scores(u), scores)
