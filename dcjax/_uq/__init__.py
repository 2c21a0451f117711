"""Uses of a model: uncertainty, sensitivity, calibration and design."""
