"""The calls of the R package ltmle, on the same engine as :func:`jcltmle.ltmle`, with calibration added."""

from ._calls import ltmle, ltmle_msm
from ._helpers import binary_to_censoring, maintain_control, maintain_treatment
from ._long import wide_to_long
from ._results import CompatResults

__all__ = [
    "CompatResults",
    "binary_to_censoring",
    "ltmle",
    "ltmle_msm",
    "maintain_control",
    "maintain_treatment",
    "wide_to_long",
]
