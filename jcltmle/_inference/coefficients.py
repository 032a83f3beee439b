"""The MSM's coefficients as uncertain quantities."""

import numpy as np

from .._engine.arrays import Floats
from .._engine.influence import covariance_root
from .._study.fitting import Fitted
from .bootstrap import Replicates
from .intervals import Quantities


def coefficients(fitted: Fitted, replicates: Replicates | None) -> Quantities:
    """G-computation has no influence curve, so its uncertainty is missing until it is bootstrapped."""
    curve, study = fitted.estimate.influence, fitted.study
    root: Floats = np.full((fitted.coef.size, 1), np.nan)
    if replicates is not None:
        return Quantities(fitted.coef, root, replicates.coef[replicates.succeeded])
    if curve is not None:
        root = covariance_root(curve, study.frequency, study.cluster)
    return Quantities(fitted.coef, root)
