"""The tables and figures of a fit: its weights, balance, nuisance models and trajectories."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ._exceptions import choose
from ._formulas.functions import caller_names
from ._inference.curves import By, Scale
from ._reporting import balance, tables
from ._study.fitting import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Diagnostics(ABC):
    """The methods of the results that tabulate or draw."""

    _fitted: Fitted

    @abstractmethod
    def means(self, by: By = None, *, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame: ...

    @abstractmethod
    def effects(
        self, by: By = None, scale: Scale = "difference", *, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame: ...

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
        ``std_err`` is that of a logistic regression, or a sandwich estimate with sampling weights, clusters or a
        continuous outcome. It is missing for a coefficient that separation sends to infinity, and for the iterated
        regressions, whose responses are themselves estimates.
        """
        return tables.nuisance_table(self._fitted)

    def learner_table(self) -> pd.DataFrame:
        """List each Super Learner's members, with their ``weight`` and cross-validated ``risk``."""
        return tables.learner_table(self._fitted)

    def plot_means(
        self,
        by: By = None,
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
        by: By = None,
        scale: Scale = "difference",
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
