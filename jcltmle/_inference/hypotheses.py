"""Linear hypotheses about the coefficients, as statsmodels' own result objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from scipy.special import chdtri, fdtrc
from statsmodels.stats.contrast import ContrastResults

from .._engine.arrays import Floats
from .._exceptions import FormulaError, VarianceWarning, listed, warn
from .intervals import Quantities


class _Contrasts(ContrastResults):  # type: ignore[misc]
    """Gives percentile intervals after a bootstrap, as all other results do."""

    def __init__(self, quantities: Quantities, null: Floats) -> None:
        reference, statistic = quantities.reference, quantities.statistic(null)
        test: dict[str, Any] = {"statistic": statistic, "distribution": "norm"}
        if reference.student:
            test = {"t": statistic, "df_denom": reference.df}
        super().__init__(effect=quantities.estimate, sd=quantities.std_err, **test)
        self.pvalue = reference.pvalues(statistic).squeeze()
        self._quantities = quantities

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._quantities.interval(alpha)


def _constraint(hypothesis: Any, names: Sequence[str], coefficients: Quantities) -> tuple[Floats, Floats]:
    if coefficients.draws is None and np.isnan(coefficients.root).all():
        raise ValueError("These results have no standard errors. Call bootstrap() or jackknife() first.")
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
    """Refer W = (R β − q)ᵀ (R V Rᵀ)⁻ (R β − q) to χ², with as many degrees of freedom k as R has rank.

    If V has few degrees of freedom ν, refer Hotelling's W (ν − k + 1) / (ν k) to F(k, ν − k + 1) instead.
    """
    matrix, null = _constraint(hypothesis, names, coefficients)
    contrasts, reference = coefficients.linear(matrix), coefficients.reference
    rank, statistic = int(np.linalg.matrix_rank(matrix)), np.nan
    if not np.isnan(contrasts.std_err).any():
        scale = np.where(contrasts.std_err > 0, contrasts.std_err, 1)
        values, vectors = np.linalg.eigh(contrasts.cov / np.outer(scale, scale))
        kept = (values > 1e-13) & (np.arange(values.size) >= values.size - rank)
        if kept.sum() == rank and rank <= reference.df:
            statistic = float((((contrasts.estimate - null) / scale @ vectors[:, kept]) ** 2 / values[kept]).sum())
        else:
            warn(
                f"The covariance matrix supports a joint test of only {min(kept.sum(), reference.df):.0f} of these "
                f"{rank} restrictions, so the test is shown as missing. It needs more clusters, and more replicates or "
                "jackknife groups, than restrictions; test fewer at once.",
                VarianceWarning,
            )
    if rank <= reference.df < np.inf:
        spare = reference.df - rank + 1
        shrink = spare / (reference.df * rank)
        chi2_rejects = fdtrc(rank, spare, shrink * chdtri(rank, 0.05))
        if reference.student or chi2_rejects > 0.1:
            return ContrastResults(F=statistic * shrink, df_num=rank, df_denom=spare)
    return ContrastResults(statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,))
