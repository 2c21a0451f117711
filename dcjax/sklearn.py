"""dcjax as a scikit-learn regressor, from the `sklearn` extra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._adapters.pipelines import held_out_twins, warn_if_rescaled
from dcjax._inputs.reals import real_array
from dcjax._inputs.rows import row_labels, row_order
from dcjax._inputs.tables import arranged_inputs
from dcjax._model.model import Model
from dcjax._plan.fitting import check_same_problem, fit, refit
from dcjax._predict.prediction import predict, predict_mean
from dcjax._predict.queries import as_field
from dcjax._runtime.reporting import quietly, warn
from dcjax._runtime.stored import is_labelled
from dcjax.config import Config, Rank

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as cause:
    raise ImportError("dcjax.sklearn needs scikit-learn 1.6 or newer; install dcjax's `sklearn` extra.") from cause

__all__ = ["Emulator"]


def _order_of(X: Any, y: Any) -> Any:
    """What puts the rows of X in the order of the runs of y, if both have labels."""
    order = row_order(row_labels(X), row_labels(y), "X and y")
    return slice(None) if order is None else order


class Emulator(RegressorMixin, BaseEstimator):
    """Emulates the expensive runs `(X, y)`, helped by cheap ones. It works in float64, whatever JAX is set to.

    `y` may be numbers, rows, or fields of any shape. Cross-validation splits only the expensive runs, and a cheap run
    at a held-out input would give its field away. So `score` leaves such runs out, and `predict` warns of them.

    Args:
        cheap: A pair of inputs and fields for each cheaper fidelity, cheapest first. The inputs must be in the units
            in which `X` arrives here, after any earlier step of a `Pipeline`.
        rank: As in `Config`, where it takes the place of the one in `config`.
        config: As in `dcjax.fit`.
        coords: As in `dcjax.fit`, with an entry for each cheap level and then one for `y`.
        quantities: As in `dcjax.fit`.
        bounds: As in `dcjax.fit`.

    Attributes:
        model_: The fitted `dcjax.Model`, for the rest of the package.
    """

    # The inputs of each level, and the expensive runs' fields.
    _xs: Sequence[Float[np.ndarray, "_ inputs"]] = ()
    _y: Any = None

    def __init__(
        self,
        cheap: Sequence[tuple[Any, Any]] | None = None,
        *,
        rank: Rank | Sequence[Rank] | None = None,
        config: Config | None = None,
        coords: Sequence[Any] | None = None,
        quantities: Any = None,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        self.cheap = cheap
        self.rank = rank
        self.config = config
        self.coords = coords
        self.quantities = quantities
        self.bounds = bounds

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _table(self, X: Any, reset: bool, order: Any = slice(None)) -> tuple[Float[np.ndarray, "runs inputs"], Any]:
        """The checked inputs, and the same with their names if they have any."""
        x = validate_data(self, X, reset=reset, dtype=np.float64)[order]
        names = getattr(self, "feature_names_in_", None)
        return x, x if names is None else dict(zip(names, x.T, strict=True))

    def fit(self, X: Any, y: Any) -> "Emulator":
        """Fit to the expensive runs, and to the cheap ones."""
        if y is None:
            raise ValueError("Emulator requires y to be passed, but the target y is None; pass the expensive runs.")
        cheap = [] if self.cheap is None else list(self.cheap)
        if not all(isinstance(level, list | tuple) and len(level) == 2 for level in cheap):
            raise ValueError("cheap must be a list of (inputs, fields) pairs, such as [(x0, y0)]; pass one a level.")
        x, table = self._table(X, reset=True, order=_order_of(X, y))
        if not (is_labelled(y) or hasattr(y, "columns") or np.ma.isMaskedArray(y)):
            y = check_array(y, ensure_2d=False, allow_nd=True, ensure_all_finite="allow-nan", input_name="y")
        config = Config() if self.config is None else self.config
        config = config if self.rank is None else replace(config, rank=self.rank)
        xs, ys = [*(level[0] for level in cheap), table], [*(level[1] for level in cheap), y]
        with jax.enable_x64(True):
            self.model_ = fit(xs, ys, config, coords=self.coords, quantities=self.quantities, bounds=self.bounds)
            with quietly():
                tables = [real_array(arranged_inputs(one, self.model_.plan.schema.inputs, "X"), "X") for one in xs]
            self._xs, self._y = [one.astype(float).reshape(-1, x.shape[1]) for one in tables], y
            warn_if_rescaled(self._xs[-1], self._xs[:-1])
        return self

    def _query(self, X: Any) -> Float[np.ndarray, "points inputs"]:
        """The checked inputs, in the model's order."""
        check_is_fitted(self)
        x, table = self._table(X, reset=False)
        return real_array(arranged_inputs(table, self.model_.plan.schema.inputs, "X"), "X").reshape(x.shape)

    def _has_twins(self, query: Float[np.ndarray, "points inputs"]) -> bool:
        return len(self._xs) > 1 and any(map(np.any, held_out_twins(self._xs, query)))

    def _without_twins(self, query: Float[np.ndarray, "points inputs"]) -> Model:
        """The model, fitted again without the cheap runs at these inputs. No level is left empty."""
        xs, ys = zip(*(self.cheap or ()), (self._xs[-1], self._y), strict=True)
        with quietly():
            data = check_same_problem(self.model_, xs, ys).data
            kept = [~twins | twins.all() for twins in held_out_twins(data.xs, query)]
            fields = [real_array(y, "y")[rows] for y, rows in zip(data.ys, kept, strict=True)]
            return refit(self.model_, [x[rows] for x, rows in zip(data.xs, kept, strict=True)], fields)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean at each row of `X` as a NumPy array and, with `return_std`, its standard deviation."""
        query = self._query(X)
        with jax.enable_x64(True):
            if self._has_twins(query):
                warn(
                    "X has inputs of the cheap runs, so an error that is measured there is optimistic. If these are "
                    "held-out runs, judge by the default score or by dcjax.leave_one_out, which drop those cheap runs."
                )
            mean, var = map(np.array, predict(self.model_, query))
        return (mean, np.sqrt(var)) if return_std else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the cells that have a value in every run, and without the cheap twins of held-out runs."""
        query = self._query(X)[_order_of(X, y)]
        with jax.enable_x64(True):
            mean = np.array(predict_mean(self._without_twins(query) if self._has_twins(query) else self.model_, query))
        truth = np.asarray(as_field(self.model_, -1, y, "y"))
        mean, truth = mean.reshape(len(mean), -1), truth.reshape(len(truth), -1)
        known = ~np.isnan(mean + truth).any(0) if mean.shape == truth.shape else slice(None)
        return float(r2_score(truth[:, known], mean[:, known], sample_weight=sample_weight))

    # A pickled `Model` would be trained again for float32 wherever JAX is in that precision.
    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "model_" in state:
            state["model_"] = jax.tree.flatten(jax.device_get(self.model_))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model_" in state:
            leaves, structure = state["model_"]
            with jax.enable_x64(True):
                state = state | {"model_": jax.tree.unflatten(structure, jax.device_put(leaves))}
        super().__setstate__(state)
