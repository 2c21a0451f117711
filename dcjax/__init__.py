"""Multi-fidelity emulation of simulated fields by deep coregionalization.

The public interface is this module's `__all__`, and that of `gp`, `kernels`, `metrics`, `respca`, `plot`,
`simulators` and `baselines`. Every other module is internal.
"""

from dcjax import gp, kernels, metrics, respca
from dcjax.acquisition import Suggestion, suggest
from dcjax.calibration import log_likelihood
from dcjax.config import Config
from dcjax.design import nested_design
from dcjax.model import Model
from dcjax.prediction import Prediction, predict, predict_mean, variance_by_level
from dcjax.propagation import Propagation, propagate
from dcjax.report import summary
from dcjax.sampling import sample, sample_function
from dcjax.sensitivity import SobolIndices, sobol_indices
from dcjax.storage import load, save
from dcjax.traceable import fit_traceable
from dcjax.training import fit, refit
from dcjax.validation import Validation, leave_one_out
from dcjax.views import functional, probe

__version__ = "0.1.0"

__all__ = [
    "Config",
    "Model",
    "Prediction",
    "Propagation",
    "SobolIndices",
    "Suggestion",
    "Validation",
    "fit",
    "fit_traceable",
    "functional",
    "gp",
    "kernels",
    "leave_one_out",
    "load",
    "log_likelihood",
    "metrics",
    "nested_design",
    "predict",
    "predict_mean",
    "probe",
    "propagate",
    "refit",
    "respca",
    "sample",
    "sample_function",
    "save",
    "sobol_indices",
    "suggest",
    "summary",
    "variance_by_level",
]
