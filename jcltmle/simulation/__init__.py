"""Synthetic data and simulation studies. ``python -m jcltmle.simulation`` reruns those of the paper."""

from ._process import Scenario
from ._runner import StudyResults, run_study

__all__ = ["Scenario", "StudyResults", "run_study"]
