"""How far predictions are from the truth. Cells where the truth is NaN are left out."""

from dcjax._uq.scores import coverage, mae_field, rmse

__all__ = ["coverage", "mae_field", "rmse"]
