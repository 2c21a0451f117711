"""PCA-GP, the linear model of coregionalization (Higdon et al., 2008)."""

from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import regress


def fit_pca_gp(data: Data) -> Predictor:
    """An independent process for each principal component."""
    reduction, x = Reduction(data), data.runs[0].x
    scores = reduction.scores()
    posterior = regress(x, x.shape[1], scores[0])
    return lambda u: reduction.from_scores(posterior(u)[0], scores)
