"""The results of a fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ._diagnostics import Diagnostics
from ._exceptions import choose
from ._inference.bootstrap import Replicates, run_bootstrap, run_jackknife
from ._inference.coefficients import coefficients
from ._inference.intervals import Quantities
from ._inference.marginal import By, Marginals, Scale, by_columns
from ._inference.prediction import PredictionResults, design_for, predict_means
from ._reporting.notes import warn_about_bootstrap, warn_about_resampled
from ._study.fitting import Fitted

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults

    from ._model import LTMLE


class LTMLEResults(Diagnostics):
    """A fitted marginal structural model. Get one from :meth:`LTMLE.fit`.

    Standard errors and intervals come from the influence curve until :meth:`bootstrap` or :meth:`jackknife` replaces
    them. They are missing for whatever rests on too few followers or events, and the summary says why. Tests are normal
    (z) tests, or t tests after a jackknife and with under 10 clusters. A pickle of the results holds the data, and is
    for use within one version of the package.

    Attributes
    ----------
    model : LTMLE
        The model that was fitted.
    """

    def __init__(self, model: "LTMLE", fitted: Fitted, replicates: Replicates | None = None) -> None:
        self.model = model
        self._fitted, self._replicates = fitted, replicates
        self._coefficients, self._gaps = coefficients(fitted, replicates)

    def _labelled(self, values: Any) -> "pd.Series[float]":
        return pd.Series(values, index=self.model.exog_names, dtype=float, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The MSM's coefficients."""
        return self._labelled(self._coefficients.estimate)

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors; missing for g-computation until it is resampled."""
        return self._labelled(self._coefficients.std_err)

    @property
    def tvalues(self) -> "pd.Series[float]":
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values, from the normal or the t distribution."""
        return self._labelled(self._coefficients.pvalues)

    @property
    def nobs(self) -> int:
        """The number of patients."""
        return self.model.nobs

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' ``1 - alpha`` intervals, with the limits in columns 0 and 1."""
        return pd.DataFrame(self._coefficients.interval(alpha), index=self.model.exog_names)

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance matrix."""
        return pd.DataFrame(self._coefficients.cov, index=self.model.exog_names, columns=self.model.exog_names)

    def t_test(self, r_matrix: Any) -> "ContrastResults":
        """Estimate and test linear combinations of the coefficients, each on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"cum_trt = 0"``, a matrix R, or a pair (R, q).
        """
        from ._inference.hypotheses import t_test

        return t_test(r_matrix, self.model.exog_names, self._coefficients)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> "ContrastResults":
        """Test linear restrictions jointly, by a chi-squared statistic.

        It is an F statistic where tests are t tests, or where clusters or replicates are too few for chi-squared.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for :meth:`t_test`.
        scalar : bool, default True
            As in statsmodels, False gives the statistic as a 1 by 1 array.
        """
        from ._inference.hypotheses import wald_test

        result = wald_test(r_matrix, self.model.exog_names, self._coefficients)
        result.statistic = result.statistic if scalar else np.array([[result.statistic]])
        return result

    def summary(self, alpha: float = 0.05, title: str | None = None) -> "Summary":
        """Summarise the fit, with notes on anything that limits it.

        Print the result, or call its ``as_text``, ``as_html`` or ``as_latex``. The intervals have level ``1 - alpha``.
        """
        from ._reporting.summary import results_summary

        return results_summary(self._fitted, self._coefficients, self._replicates, self._gaps, alpha, title)

    def bootstrap(
        self,
        reps: int = 500,
        method: Literal["full", "recalibrate", "modified"] = "full",
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        block_size: int | None = None,
    ) -> "LTMLEResults":
        """Resample patients, or clusters, and return new results whose intervals are percentile intervals.

        Parameters
        ----------
        reps : int, default 500
            The number of replicates.
        method : {"full", "recalibrate", "modified"}, default "full"
            ``"full"`` repeats the whole estimator. ``"recalibrate"`` holds the initial weights and the modified
            estimator's initial predictions fixed, and so refits no learner. ``"modified"`` also holds the calibrated
            weights fixed.
        seed : int or numpy.random.Generator, optional
            A seed gives the same replicates with any workers and any block size.
        n_jobs : int, optional
            Workers, as in joblib. Under ``joblib.parallel_config(backend="dask")`` the cluster does the work.
        progress : bool, optional
            Show a progress bar. Default: only for a long run, in a terminal or a notebook.
        block_size : int, optional
            How many replicates are solved together. The default suits the number of patients.

        Returns
        -------
        LTMLEResults
            With the same point estimate. These results are left as they are.

        Warns
        -----
        BootstrapWarning
            If over 1% of the replicates fail, or over 10% lose an exact balance that the fit has.
        """
        choose("method", method, ("full", "recalibrate", "modified"))
        replicates = run_bootstrap(self._fitted, reps, method, seed, n_jobs, progress, block_size)
        warn_about_bootstrap(replicates)
        return self._resampled(replicates)

    def jackknife(
        self,
        groups: int = 50,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "LTMLEResults":
        """Refit without each of G random groups of patients, or clusters, and return new results with t intervals.

        The covariance is (G − 1) / G · Σ (β_g − β̄)(β_g − β̄)ᵀ, with G − 1 degrees of freedom, and means and effects are
        jackknifed in the same way. It costs a tenth of a bootstrap, and sees the leverage of large weights, which the
        influence curve does not.

        Parameters
        ----------
        groups : int, default 50
            The number of groups. With no more patients or clusters than this, one is left out at a time.
        seed : int or numpy.random.Generator, optional
            A seed gives the same groups with any workers.
        n_jobs, progress
            As for :meth:`bootstrap`.

        Returns
        -------
        LTMLEResults
            With the same point estimate. These results are left as they are.

        Warns
        -----
        VarianceWarning
            If a refit fails. What rests on it then has no interval.
        """
        return self._resampled(run_jackknife(self._fitted, groups, seed, n_jobs, progress))

    def _resampled(self, replicates: Replicates) -> "LTMLEResults":
        results = LTMLEResults(self.model, self._fitted, replicates)
        warn_about_resampled(self._fitted, replicates, results._gaps, self._gaps)
        return results

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """One row of coefficients per replicate, missing where it failed; None except after :meth:`bootstrap`."""
        if self._replicates is None or self._replicates.jackknife:
            return None
        return pd.DataFrame(self._replicates.coef, columns=self.model.exog_names, copy=True).rename_axis("replicate")

    def get_prediction(self, newdata: Any = None) -> PredictionResults:
        """Predict mean outcomes from the MSM, with standard errors and intervals.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Rows of ``strategy``, the time column and the MSM's baseline columns. Without ``strategy``, give the
            treatment or ``cum_trt`` itself. Default: every distinct row of the MSM.
        """
        x, labels = design_for(self._fitted.study, newdata)
        return PredictionResults(predict_means(self._fitted.study, self._coefficients, x), labels)

    def predict(self, newdata: Any = None) -> "pd.Series[float]":
        """Predict mean outcomes from the MSM, for `newdata` as in :meth:`get_prediction`."""
        x, labels = design_for(self._fitted.study, newdata)
        point = Quantities(self._coefficients.estimate, np.empty((len(x), 0)))
        return pd.Series(predict_means(self._fitted.study, point, x).estimate, labels, name=self.model.endog_names)

    def means(self, by: By = None, *, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Estimate the mean outcome under each strategy at each visit.

        Parameters
        ----------
        by : str or list of str, optional
            Baseline columns of the MSM to group by. The means are averaged over its other baseline columns, and the
            standard errors allow for the sampling of those.
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.
        simultaneous : bool, default False
            Widen the intervals to a band that covers all visits at once.

        Returns
        -------
        pandas.DataFrame
            The visit, ``strategy``, the `by` columns, ``estimate``, ``std_err``, ``ci_low`` and ``ci_high``.
        """
        return self._marginals.means(by_columns(by), alpha, simultaneous)

    def effects(
        self, by: By = None, scale: Scale = "difference", *, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Compare each strategy with the last one at each visit.

        Parameters
        ----------
        by, alpha, simultaneous
            As for :meth:`means`.
        scale : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the two means are compared. A ratio's ``std_err`` is that of the ratio itself; its influence-curve
            interval is formed on the log scale.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`means`, with ``contrast`` in place of ``strategy``.
        """
        return self._marginals.effects(by_columns(by), scale, alpha, simultaneous)

    @cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._fitted, self._coefficients, self._replicates)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def summary_col(results: Sequence[LTMLEResults], **options: Any) -> "Summary":
    """Set several fits side by side.

    This is :func:`statsmodels.iolib.summary2.summary_col`, which also accepts these results, but with every label
    escaped in HTML and LaTeX.

    Parameters
    ----------
    results : list of LTMLEResults
        The fits, one per column.
    **options
        Passed on, such as ``model_names``, ``stars`` and ``float_format``.
    """
    from ._reporting.summary import side_by_side

    return side_by_side(results, **options)
