"""Multi-fidelity emulation of simulated fields by deep coregionalization.

The public interface is this module's `__all__`, and that of `gp`, `kernels`, `metrics`, `respca`, `plot`, `vtk`,
`sklearn`, `simulators` and `baselines`. Every other module is internal.
"""

import importlib
from types import ModuleType

from dcjax import gp, kernels, metrics, respca
from dcjax._adapters.table_files import read_table
from dcjax._decide.calibrate import Calibration, calibrate
from dcjax._decide.exceedance import Exceedance, exceedance
from dcjax._decide.optimum import Optimum, optimum
from dcjax._decide.suggest import Suggestion, suggest
from dcjax._deploy.exporting import export
from dcjax._geometry.mesh import Mesh
from dcjax._labelled import to_xarray
from dcjax._model.model import Model
from dcjax._model.storage import load, save
from dcjax._plan.extrapolation import extrapolate
from dcjax._plan.fitting import fit, fit_traceable, refit
from dcjax._predict.by_level import variance_by_level
from dcjax._predict.intervals import interval
from dcjax._predict.prediction import Prediction, predict, predict_mean
from dcjax._predict.sampling import sample, sample_function
from dcjax._predict.shapes import predict_mesh
from dcjax._predict.views import functional, probe
from dcjax._uq.design import nested_design
from dcjax._uq.likelihood import implausibility, log_likelihood
from dcjax._uq.propagation import Propagation, propagate
from dcjax._uq.report import summary
from dcjax._uq.sensitivity import SobolIndices, sobol_indices
from dcjax._uq.validation import Validation, leave_one_out
from dcjax.config import Config

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "Config",
    "Exceedance",
    "Mesh",
    "Model",
    "Optimum",
    "Prediction",
    "Propagation",
    "SobolIndices",
    "Suggestion",
    "Validation",
    "calibrate",
    "exceedance",
    "export",
    "extrapolate",
    "fit",
    "fit_traceable",
    "functional",
    "gp",
    "implausibility",
    "interval",
    "kernels",
    "leave_one_out",
    "load",
    "log_likelihood",
    "metrics",
    "nested_design",
    "optimum",
    "predict",
    "predict_mean",
    "predict_mesh",
    "probe",
    "propagate",
    "read_table",
    "refit",
    "respca",
    "sample",
    "sample_function",
    "save",
    "sobol_indices",
    "suggest",
    "summary",
    "to_xarray",
    "variance_by_level",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that need an extra are imported at their first use."""
    if name not in ("plot", "sklearn", "vtk"):
        raise AttributeError(f"module 'dcjax' has no attribute {name!r}")
    return importlib.import_module(f"dcjax.{name}")
