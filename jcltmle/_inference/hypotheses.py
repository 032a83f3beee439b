"""Linear hypotheses about the coefficients, as statsmodels' own result objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from .._engine.arrays import Floats
from .._exceptions import FormulaError, listed
from .intervals import Quantities


class _Contrasts(ContrastResults):  # type: ignore[misc]
    """Gives percentile intervals after a bootstrap, as all other results do."""

    def __init__(self, quantities: Quantities, null: Floats) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (quantities.estimate - null) / quantities.std_err
        super().__init__(
            effect=quantities.estimate, statistic=statistic, sd=quantities.std_err, df_denom=None, distribution="norm"
        )
        self._quantities = quantities

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._quantities.interval(alpha)


def _constraint(hypothesis: Any, names: Sequence[str], coefficients: Quantities) -> tuple[Floats, Floats]:
    if np.isnan(coefficients.std_err).any():
        raise ValueError("These results have no standard errors. Call bootstrap() first.")
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise FormulaError(
            f"Cannot read the hypothesis {hypothesis!r}: {reason}. The coefficients are {listed(names, 30)}."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def t_test(hypothesis: Any, names: Sequence[str], coefficients: Quantities) -> ContrastResults:
    """Test each row of R β = q on its own."""
    matrix, null = _constraint(hypothesis, names, coefficients)
    return _Contrasts(coefficients.linear(matrix), null)


def wald_test(hypothesis: Any, names: Sequence[str], coefficients: Quantities) -> ContrastResults:
    """Refer (R β − q)ᵀ (R V Rᵀ)⁻ (R β − q) to χ², with as many degrees of freedom as R V Rᵀ has rank."""
    matrix, null = _constraint(hypothesis, names, coefficients)
    contrasts = coefficients.linear(matrix)
    scale = np.where(contrasts.std_err > 0, contrasts.std_err, 1)
    values, vectors = np.linalg.eigh(contrasts.cov / np.outer(scale, scale))
    kept = values > 1e-13
    statistic = float((((contrasts.estimate - null) / scale @ vectors[:, kept]) ** 2 / values[kept]).sum())
    rank = int(kept.sum())
    return ContrastResults(statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,))
