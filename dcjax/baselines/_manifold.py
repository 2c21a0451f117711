"""IsoMap-GP and KPCA-GP (Xing et al., 2015 and 2016): a nonlinear embedding, and a pre-image from near runs."""

import warnings
from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dcjax._estimate.residuals import count_for
from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import regress

NEIGHBOUR_SHARE = 0.1
RIDGE = 1e-6


def pre_image(
    embedded: Float[np.ndarray, "n rank"], targets: Float[np.ndarray, "m rank"], neighbours: int
) -> Float[np.ndarray, "m n"]:
    """Weights on each target's nearest runs that sum to one and rebuild it best."""
    nearest = KDTree(embedded).query(targets, list(range(1, neighbours + 1)))[1]
    offsets = embedded[nearest] - targets[:, None]
    gram = offsets @ offsets.swapaxes(1, 2)
    gram += (RIDGE * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-30) * np.eye(neighbours)
    local = np.linalg.solve(gram, np.ones((*nearest.shape, 1)))[..., 0]
    weights = np.zeros((len(targets), len(embedded)))
    np.put_along_axis(weights, nearest, local / local.sum(1, keepdims=True), axis=1)
    return weights


def _fit(data: Data, embed: Callable[[np.ndarray, int], np.ndarray]) -> Predictor:
    reduction, x = Reduction(data), data.runs[0].x
    if not reduction.coordinates.any():
        return lambda u: reduction.fields(np.zeros((len(u), len(x))))
    # The paper takes a tenth of the runs. With few runs that is too few to interpolate: two simplices do better.
    neighbours = min(len(x), max(ceil(NEIGHBOUR_SHARE * len(x)), 2 * (x.shape[1] + 1)))
    points = reduction.coordinates / np.median(pdist(reduction.coordinates))
    embedded = embed(points, neighbours)
    sizes = embedded.std(0)
    embedded = embedded[:, : count_for(sizes[sizes > 1e-6 * sizes[0]], data.rank)]
    posterior = regress(x, x.shape[1], embedded)
    return lambda u: reduction.fields(pre_image(embedded, posterior(u)[0], neighbours))


def _sklearn() -> Any:
    try:
        import sklearn.decomposition
        import sklearn.manifold
    except ImportError as cause:
        raise ImportError("KPCA-GP and IsoMap-GP need scikit-learn; install dcjax's `baselines` extra.") from cause
    return sklearn


def _kernel_pca(points: Float[np.ndarray, "n k"], _: int) -> Float[np.ndarray, "n components"]:
    return _sklearn().decomposition.KernelPCA(kernel="rbf", gamma=0.5, eigen_solver="dense").fit_transform(points)


def _isomap(points: Float[np.ndarray, "n k"], neighbours: int) -> Float[np.ndarray, "n components"]:
    """Every component with a positive eigenvalue. scikit-learn's own embedding needs their number in advance."""
    graph = _sklearn().manifold.Isomap(n_neighbors=min(neighbours, len(points) - 1), n_components=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of connected components|Changing the sparsity")
        geodesics = graph.fit(points).dist_matrix_
    centring = np.eye(len(points)) - 1 / len(points)
    values, vectors = np.linalg.eigh(-centring @ geodesics**2 @ centring / 2)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def fit_kpca_gp(data: Data) -> Predictor:
    """Kernel PCA with a Gaussian kernel whose length is the median distance between runs."""
    return _fit(data, _kernel_pca)


def fit_isomap_gp(data: Data) -> Predictor:
    """Isomap on the graph of each run's nearest neighbours."""
    return _fit(data, _isomap)
