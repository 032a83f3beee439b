"""The results of a ported call, with R's fields."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from .._engine.tilting import Status
from .._exceptions import VarianceWarning, listed, warn
from .._reporting.balance import SMD_COLUMNS
from ._analysis import Analysis
from ._inference import inference_table, measures

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_TITLES = {"tmle": "TMLE", "gcomp": "G-computation", "iptw": "IPTW"}


class CompatResults:
    """What :func:`ltmle` and :func:`ltmle_msm` return. Below, n counts rows, R regimes and J final Y nodes.

    Attributes
    ----------
    estimates, IC : dict
        For one regime: the mean outcome and its influence curve, under ``"tmle"`` (or ``"gcomp"``) and ``"iptw"``.
    beta, beta_iptw : pandas.Series
        For a contrast or an MSM: the coefficients, on the logit scale of the scaled outcome.
    IC, IC_iptw : numpy.ndarray
        Their influence curves, with one row per row of the data, or per ``id`` in sorted order.
    msm : dict
        The MSM's ``coefficients``, and its n × R × J ``fitted_values``.
    cum_g, cum_g_unbounded, cum_g_used : numpy.ndarray
        Cumulative probabilities, n × AC nodes (× R), and which of them weighted the last final node's targeting.
    Qstar : numpy.ndarray
        The targeted predictions on [0, 1], n (× R × J).
    fit : dict
        Coefficients by node, under ``"g"``, ``"Q"`` and ``"Qstar"``; the last two for the last final node.
    formulas : dict
        The ``"Qform"`` and ``"gform"`` that were used.
    variance_estimate : float, numpy.ndarray or None
        The robust variance, not divided by n, if it applies.
    gcomp, binaryOutcome, transformOutcome, survivalOutcome : bool
    call : str
        The call's nodes and switches.
    messages : list of str
        What R would print as messages: default formulas, cleaning and scaling.
    """

    def __init__(self, analysis: Analysis, kind: Literal["mean", "contrast", "msm"], call: str) -> None:
        self._analysis, self._kind, self.call = analysis, kind, call
        problem, plan, data = analysis.problem, analysis.plan, analysis.problem.data
        self._main = next(iter(analysis.estimates))
        self.gcomp, self.binaryOutcome = self._main == "gcomp", data.binary
        self.transformOutcome, self.survivalOutcome = data.range is not None, data.survival
        self.messages = list(data.messages)
        self.formulas = {
            "Qform": {node: formula.text for node, formula in problem.qform.items()},
            "gform": [formula.text for formula in problem.gform.values()],
        }
        self.fit = _coefficient_tables(analysis)
        used = np.zeros(analysis.mechanism.bounded[0].shape, dtype=bool)
        for step in plan.runs[-1].steps:
            for regime in plan.runs[-1].strategies:
                used[regime, step.stage] = step.targeted[regime]
        arrays = [each.T for each in (analysis.mechanism.bounded[0], analysis.mechanism.unbounded[0], used)]
        self.cum_g, self.cum_g_unbounded, self.cum_g_used = (x[:, :, 0] if kind == "mean" else x for x in arrays)
        self.Qstar = analysis.q_star[:, 0, 0] if kind == "mean" else analysis.q_star
        self.variance_estimate: Any = analysis.robust
        self.IC: Any
        if kind == "mean":
            means = {name: self._measures(name)["treatment"] for name in analysis.estimates}
            self.estimates = {name: float(mean.value) for name, mean in means.items()}
            self.IC = {name: analysis.estimates[name].curve @ mean.gradient for name, mean in means.items()}
            if analysis.robust is not None:
                self.variance_estimate = float(analysis.robust[0, 0] * means[self._main].gradient[0] ** 2)
        else:
            main, iptw = analysis.estimates.values()
            self.beta, self.beta_iptw = (pd.Series(each.beta, list(problem.msm_names)) for each in (main, iptw))
            self.IC, self.IC_iptw = main.curve, iptw.curve
            beta = main.beta if np.isnan(main.beta).all() else np.nan_to_num(main.beta)
            fitted = np.broadcast_to(np.moveaxis(expit(beta @ plan.msm.rows), 2, 0), self.Qstar.shape)
            self.msm = {"coefficients": self.beta, "fitted_values": fitted}

    def _measures(self, estimator: str) -> Any:
        problem = self._analysis.problem
        return measures(self._kind, self._analysis.estimates[estimator].beta, problem.msm_names, problem.data)

    def _table(self, estimator: str | None) -> tuple[str, pd.DataFrame]:
        analysis = self._analysis
        if estimator is None:
            estimator = "iptw" if analysis.trace is None else self._main
        if estimator not in analysis.estimates:
            raise ValueError(f"This fit has the estimators {listed(map(repr, analysis.estimates))}; got {estimator!r}.")
        robust = None if self._kind == "mean" and estimator == "iptw" else analysis.robust
        return estimator, inference_table(self._measures(estimator), analysis.estimates[estimator], robust)

    def summary_frame(self, estimator: Literal["tmle", "gcomp", "iptw"] | None = None) -> pd.DataFrame:
        """Return estimates with standard errors, 95% intervals and p-values.

        Parameters
        ----------
        estimator : {"tmle", "gcomp", "iptw"}, optional
            Default: TMLE, or g-computation or IPTW if that is what was asked for.

        Returns
        -------
        pandas.DataFrame
            The columns are ``estimate``, ``std_dev``, ``ci_low``, ``ci_high`` and ``pvalue``. The rows are
            ``treatment``, for a contrast also ``control``, ``ATE``, ``RR`` and ``OR``, or else the MSM's coefficients.
            For RR and OR, ``std_dev`` is on the log scale.
        """
        return self._table(estimator)[1].drop(columns="variance_ratio")

    def summary(self, estimator: Literal["tmle", "gcomp", "iptw"] | None = None) -> "Summary":
        """Lay :meth:`summary_frame` out for print, with notes.

        The result also has R's fields ``treatment``, ``effect_measures`` or ``cmat``, and ``variance_estimate_ratio``.
        """
        from .._reporting.render import Report, Table
        from .._reporting.summary import formatted

        name, table = self._table(estimator)
        ratio = table.pop("variance_ratio")
        rows = [[str(label), *formatted(*values[:4]), f"{values[4]:.3g}"] for label, *values in table.itertuples()]
        title = ("Calibrated " if self._analysis.balance else "") + _TITLES[name]
        robust = self._analysis.robust is not None and (self._kind != "mean" or name != "iptw")
        notes = ["The variance is the larger of the robust and the influence-curve one."] * robust
        notes += ["The coefficients are on the logit scale of the outcome scaled to [0, 1]."] * (self._kind == "msm")
        notes += ["For RR and OR, std_dev is on the log scale."] * ("RR" in table.index and self._kind == "contrast")
        notes += ["These are TMLE's standard errors, which are not accurate for g-computation."] * (name == "gcomp")
        if ratio.max() > 100:
            notes.append("The robust variance is over 100 times the influence curve's: positivity is nearly violated.")
            warn(notes[-1], VarianceWarning)
        report: Any = Report(
            [Table(rows, "lrrrrr", ["", *table.columns], title)], [*notes, *self._analysis.notes, *self.messages]
        )
        report.variance_estimate_ratio = ratio
        records = {
            label: {"estimate": estimate, "std_dev": std_dev, "CI": (low, high), "pvalue": pvalue}
            for label, estimate, std_dev, low, high, pvalue in table.itertuples()
        }
        if self._kind == "mean":
            report.treatment = records["treatment"]
        elif self._kind == "contrast":
            report.effect_measures = records
        else:
            report.cmat = table
        return report

    def balance_table(self) -> pd.DataFrame:
        """Compare each regime's followers after an A or C node with those before it, on the node's ``gform`` terms.

        Returns
        -------
        pandas.DataFrame
            By ``regime`` (counted from 1), ``node`` and ``term``: ``smd_unweighted``, ``smd_initial``,
            ``smd_calibrated``, and the step's ``status``, as in :meth:`jcltmle.LTMLEResults.balance_table`.
        """
        analysis, rows = self._analysis, []
        problem = analysis.problem
        if not problem.gform:
            raise ValueError("A balance table needs formulas in gform, whose terms it checks.")
        for regime in range(analysis.plan.strategies):
            for stage, node in enumerate(problem.data.nodes.AC):
                if problem.weights[analysis.plan.followers_after(stage, regime)].any():
                    step, solved = analysis.step_balance(stage, regime), analysis.balance.get((stage, regime))
                    status = Status(solved.status[0] if solved else Status.INITIAL).name.lower()
                    rows += [
                        (regime + 1, node, term, *smd, status) for term, smd in zip(step.names, step.smd, strict=True)
                    ]
        return pd.DataFrame(rows, columns=["regime", "node", "term", *SMD_COLUMNS, "status"])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _coefficient_tables(analysis: Analysis) -> dict[str, dict[str, Any]]:
    """A table has one column per regime, or one called Estimate if they share the fit."""
    last, problem = len(analysis.plan.runs) - 1, analysis.problem
    columns: dict[str, dict[str, dict[str, Any]]] = {"g": {}, "Q": {}}
    for record in analysis.records:
        label = record.label
        if label.run in (None, last):
            if record.coef is None:
                values = pd.Series({name: weight for name, weight, _ in record.learner_report.members}, dtype=float)
            else:
                values = pd.Series(record.coef, list(record.names))
            column = (
                "Estimate" if label.strategy is None or len(problem.regimes) == 1 else f"regime {label.strategy + 1}"
            )
            columns["g" if label.run is None else "Q"].setdefault(analysis.node_of(record), {})[column] = values
    order = problem.data.nodes.columns
    tables: dict[str, dict[str, Any]] = {
        key: {node: pd.DataFrame(by_node[node]) for node in order if node in by_node}
        for key, by_node in columns.items()
    }
    tables["Qstar"] = {}
    for node in problem.q_nodes(problem.finals[-1]) if analysis.trace else ():
        assert analysis.trace is not None
        epsilon = next(iter(analysis.trace.moves[last, problem.data.nodes.stage(node)].values())).epsilon
        tables["Qstar"][node] = pd.Series(epsilon, list(problem.msm_names))
    return tables
