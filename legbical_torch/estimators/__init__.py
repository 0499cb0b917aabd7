"""Estimators as training sees them: torch modules from a window of a log and parameters to a trajectory."""

from legbical_torch.estimators.base import Estimator
from legbical_torch.estimators.filtering import FilterEstimator
from legbical_torch.estimators.window import Motion, Window, true_motion

__all__ = ["Estimator", "FilterEstimator", "Motion", "Window", "true_motion"]
