"""The results of a fit."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ._exceptions import choose
from ._formulas.functions import caller_names
from ._inference.bootstrap import Replicates, run_bootstrap
from ._inference.coefficients import coefficients
from ._inference.intervals import Quantities
from ._inference.marginal import Marginals, by_columns
from ._inference.prediction import PredictionResults, design_for, predict_means
from ._reporting import balance, tables
from ._reporting.notes import warn_about_bootstrap
from ._study.fitting import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults

    from ._model import LTMLE

_By = str | Sequence[str] | None
_Scale = Literal["difference", "ratio", "odds_ratio"]


class LTMLEResults:
    """A fitted marginal structural model. Get one from :meth:`LTMLE.fit`.

    Standard errors and intervals come from the influence curve until :meth:`bootstrap` replaces them. Tests are
    normal (z) tests. A pickle of the results holds the data, and is for use within one version of the package.

    Attributes
    ----------
    model : LTMLE
        The model that was fitted.
    """

    def __init__(self, model: "LTMLE", fitted: Fitted, replicates: Replicates | None = None) -> None:
        self.model = model
        self._fitted, self._replicates = fitted, replicates
        self._coefficients: Quantities = coefficients(fitted, replicates)

    def _labelled(self, values: Any) -> "pd.Series[float]":
        return pd.Series(values, index=self.model.exog_names, dtype=float, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The MSM's coefficients."""
        return self._labelled(self._coefficients.estimate)

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors; missing for g-computation until it is bootstrapped."""
        return self._labelled(self._coefficients.std_err)

    @property
    def tvalues(self) -> "pd.Series[float]":
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values, from the normal distribution."""
        return self._labelled(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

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

        return results_summary(self._fitted, self._coefficients, self._replicates, alpha, title)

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
        for name, value, least in (("reps", reps, 2), ("block_size", 1 if block_size is None else block_size, 1)):
            if not isinstance(value, numbers.Integral) or value < least:
                raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
        if method != "full" and self._fitted.options.method == "gcomp":
            raise ValueError(
                f"method={method!r} holds the predictions fixed, which leaves out most of the variance of "
                'g-computation. Use method="full".'
            )
        replicates = run_bootstrap(self._fitted, reps, method, seed, n_jobs, progress, block_size)
        warn_about_bootstrap(replicates)
        return LTMLEResults(self.model, self._fitted, replicates)

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """One row of coefficients per replicate, missing where it failed; None before :meth:`bootstrap`."""
        if self._replicates is None:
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

    def means(self, by: _By = None, *, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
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
        self, by: _By = None, scale: _Scale = "difference", *, alpha: float = 0.05, simultaneous: bool = False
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

    @property
    def weights(self) -> pd.DataFrame:
        """One row per follower and visit: the id, the visit, ``strategy``, the ``initial`` and the final ``weight``."""
        return tables.weights_table(self._fitted)

    @property
    def calibration(self) -> pd.DataFrame:
        """Each calibration step's ``status``, and the ``term`` furthest from balance with its ``smd``.

        The status is ``"exact"``, ``"relaxed"`` (soft calibration) or ``"initial"`` (not calibrated).
        """
        return balance.calibration_table(self._fitted)

    def weight_summary(self) -> pd.DataFrame:
        """Give the followers, effective sample size (``ess``) and quantiles of the weights, by strategy and visit.

        Each statistic has one column for the initial weights and one for the calibrated.
        """
        return tables.weight_summary(self._fitted)

    def balance_table(self, terms: str | None = None) -> pd.DataFrame:
        """Compare the followers with the patients whom they stand for.

        Parameters
        ----------
        terms : str, optional
            A formula of terms to check in place of the calibrated ones, such as ``"~ I(age^2) + lag(cd4):site"``.

        Returns
        -------
        pandas.DataFrame
            By ``strategy``, visit, ``process`` and ``term``: ``smd_unweighted``, ``smd_initial`` and
            ``smd_calibrated``. Each is the followers' mean after that treatment or drop-out less their mean before
            it, over the unweighted standard deviation before it. Terms that do not vary there are left out.
        """
        return balance.balance_table(self._fitted, terms, caller_names())

    def nuisance_table(self) -> pd.DataFrame:
        """List the coefficients, rows used and convergence of every treatment, censoring and outcome regression.

        Coefficients are on the logit scale: of treatment, of dropping out, and of the outcome scaled to [0, 1].
        """
        return tables.nuisance_table(self._fitted)

    def learner_table(self) -> pd.DataFrame:
        """List each Super Learner's members, with their ``weight`` and cross-validated ``risk``."""
        return tables.learner_table(self._fitted)

    def plot_means(
        self,
        by: _By = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Plot :meth:`means`, with one panel per group. Draw in `fig`, or all groups in `ax`, if one is given."""
        from ._reporting.trajectory_plots import plot_means

        table = self.means(by, alpha=alpha, simultaneous=simultaneous)
        return plot_means(self._fitted.study, table, alpha, simultaneous, ax, fig)

    def plot_effects(
        self,
        by: _By = None,
        scale: _Scale = "difference",
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Plot :meth:`effects`, with one panel per group. Draw in `fig`, or all groups in `ax`, if one is given."""
        from ._reporting.trajectory_plots import plot_effects

        table = self.effects(by, scale, alpha=alpha, simultaneous=simultaneous)
        return plot_effects(self._fitted.study, table, scale, alpha, simultaneous, ax, fig)

    def plot_balance(
        self,
        terms: str | None = None,
        *,
        process: Literal["treatment", "censoring"] = "treatment",
        strategy: str | Sequence[str] | None = None,
        visits: Any = None,
        threshold: float = 0.1,
        ax: "Axes | None" = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Draw Love plots of :meth:`balance_table`, with one panel per strategy and visit.

        Parameters
        ----------
        terms : str, optional
            As for :meth:`balance_table`.
        process : {"treatment", "censoring"}, default "treatment"
            Which restrictions to show.
        strategy, visits : label or list of labels, optional
            Show only these. Default: all.
        threshold : float, default 0.1
            Where the guides stand.
        ax, fig : optional
            Where to draw. One `ax` shows each term's largest imbalance over the chosen panels.
        """
        from ._reporting.weight_plots import plot_balance

        choose("process", process, ("treatment", "censoring"))
        return plot_balance(self._fitted, self.balance_table(terms), process, strategy, visits, threshold, ax, fig)

    def plot_weights(self, *, ax: "Axes | None" = None, fig: "Figure | None" = None) -> "Figure":
        """Draw box plots of the weights by visit, with one panel per strategy, or all of them in `ax`."""
        from ._reporting.weight_plots import plot_weights

        return plot_weights(self._fitted, ax, fig)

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
