"""Tidy tables of the cohort, the weights and the nuisance models."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Mask, take
from .._engine.newton import Exit
from .._engine.nuisance import Record
from .._formulas.expression import Variable
from .._formulas.timing import moment
from .._formulas.visits import CUMULATIVE, STRATEGY
from .._inference.nuisance_errors import NuisanceErrors
from .._panel.entries import TRIAL
from .._panel.headings import heading
from .._study.fitting import Fitted
from .._study.study import Study

_QUANTILES = {"min": 0.0, "q25": 0.25, "median": 0.5, "q75": 0.75, "max": 1.0}
_STATUS = {Exit.CONVERGED: "converged", Exit.FLAT: "separated"}


def follower_weights(fitted: Fitted) -> Iterator[tuple[int, int, Mask, Floats, Floats]]:
    """Yield the strategy, the visit, its followers, and their initial and final weights."""
    initial, final = fitted.weights()
    for strategy in range(fitted.plan.strategies):
        for visit, stage in fitted.plan.weighted_stages.items():
            rows = fitted.plan.followers_after(stage, strategy)
            first, last = (take(chain[stage][strategy], rows)[0] for chain in (initial, final))
            if rows.any():
                yield strategy, visit, rows, first, last


def effective_size(weights: Floats) -> float:
    """Kish's (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def weights_table(fitted: Fitted) -> pd.DataFrame:
    study, panel = fitted.study, fitted.study.panel
    parts = [
        (np.flatnonzero(rows), np.full(first.size, visit), np.full(first.size, strategy), first, last)
        for strategy, visit, rows, first, last in follower_weights(fitted)
    ]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort(columns[2::-1])
    patient, visit, strategy, initial, weight = (column[order] for column in columns)
    values = {STRATEGY: pd.Index(study.names)[strategy], "initial": initial, "weight": weight}
    if panel.entries is not None:
        values[TRIAL] = panel.entries.labels()[patient]
    values = {heading(panel.roles.time, values): pd.Index(panel.visits)[visit]} | values
    return pd.DataFrame({heading(panel.roles.id, values): panel.ids[patient]} | values)


def weight_summary(fitted: Fitted) -> pd.DataFrame:
    study, rows = fitted.study, []
    statistics = [f"{name}_{suffix}" for name in ["ess", *_QUANTILES] for suffix in ("initial", "calibrated")]
    time = heading(study.panel.roles.time, [STRATEGY, "followers", *statistics])
    for strategy, visit, followers, *both in follower_weights(fitted):
        row = {STRATEGY: study.names[strategy], time: study.panel.label(visit)}
        row["followers"] = int(followers.sum())
        for suffix, weights in zip(("initial", "calibrated"), both, strict=True):
            row[f"ess_{suffix}"] = effective_size(weights * study.frequency[followers])
            quantiles = np.quantile(weights, list(_QUANTILES.values()))
            row |= {f"{name}_{suffix}": value for name, value in zip(_QUANTILES, quantiles, strict=True)}
        rows.append(row)
    return pd.DataFrame(rows)[[STRATEGY, time, "followers", *statistics]]


def follow_up_table(study: Study) -> pd.DataFrame:
    plan, follow_up, rows = study.plan, study.follow_up, []
    both = {"no_outcome": follow_up.unmeasured, "skipped": follow_up.skipped}
    gaps = {column: cells for column, cells in both.items() if cells.any()}
    for strategy, name in enumerate(study.names):
        for visit, stage in plan.treatment_stages.items():
            seen, followers = plan.followers_before(stage, strategy), plan.followers_after(stage, strategy)
            counts = {"at_risk": seen, "deviated": seen & ~followers, "followers": followers}
            if study.settings.family == "survival":
                counts["events"] = followers & follow_up.event[visit]
            if study.panel.roles.competing is not None:
                counts["competing_events"] = followers & follow_up.competing[visit]
            counts["dropped_out"] = followers & follow_up.drops_out(visit)
            counts |= {column: followers & cells[visit] for column, cells in gaps.items()}
            keys = {STRATEGY: name, heading(study.panel.roles.time, [STRATEGY, *counts]): study.panel.label(visit)}
            rows.append(keys | {column: int(np.count_nonzero(mask)) for column, mask in counts.items()})
    return pd.DataFrame(rows)


def baseline_table(study: Study) -> pd.DataFrame:
    panel = study.panel
    first = panel.trial(panel.roles.treatment)[0]
    labels = study.coding.levels or study.coding.labels or ("untreated", "treated")
    rows = []
    for variable, level, values in _baseline_values(study):
        row: dict[str, Any] = {"variable": variable, "level": level}
        for code, label in enumerate(labels):
            known = (first == code) & ~np.isnan(values)
            weights, mean, sd = study.frequency[known], np.nan, np.nan
            if weights.any():
                mean = np.average(values[known], weights=weights)
                variance = np.average((values[known] - mean) ** 2, weights=weights)
                sd = np.sqrt(variance * weights.size / (weights.size - 1)) if weights.size > 1 else np.nan
            row |= {f"n_{label}": weights.size, f"mean_{label}": mean, f"sd_{label}": sd}
        pooled = np.sqrt(np.mean([row[f"sd_{label}"] ** 2 for label in labels]))
        means = [row[f"mean_{label}"] for label in labels]
        row["smd"] = (means[1] - means[0] if len(means) == 2 else np.ptp(means)) / pooled if pooled > 0 else np.nan
        rows.append(row)
    statistics = [f"{name}_{label}" for label in labels for name in ("n", "mean", "sd")]
    return pd.DataFrame(rows, columns=["variable", "level", *statistics, "smd"])


def _baseline_values(study: Study) -> Iterator[tuple[str, Any, Floats]]:
    """Yield what the formulas read that precedes the first treatment; a factor gives one indicator per level."""
    panel = study.panel
    variables = dict.fromkeys(
        Variable(variable.column, variable.lag)
        for formulas in study.formulas.values()
        for formula in formulas
        for variable in formula.variables
        if variable.column not in (CUMULATIVE, STRATEGY, panel.roles.time)
        and variable.lag <= panel.history
        and (variable.lag or not moment(variable.column, panel.roles))
    )
    coded = {
        factor.variables[0].column
        for formulas in study.formulas.values()
        for formula in formulas
        for factor in formula.factors
        if factor.is_column and factor.coding is not None
    }
    for variable in variables:
        values, kind = np.asarray(study.designs.value(variable, 0)), panel.kind(variable.column)
        if kind.levels is None and variable.column not in coded:
            yield str(variable), "", values
            continue
        present = np.unique(values[~np.isnan(values)])
        for code, level in zip(present, pd.Index(kind.decode(present)).tolist(), strict=True):
            yield str(variable), level, np.where(np.isnan(values), np.nan, values == code)


def record_keys(fitted: Fitted, record: Record, beside: tuple[str, ...] = ()) -> dict[str, Any]:
    """Say which regression a record describes, for a table with the other columns `beside`. The visit comes second."""
    label, study = record.label, fitted.study
    model, visit = label.model, None if label.stage is None else fitted.plan.interventions[label.stage].visit
    run = None if label.run is None else fitted.plan.runs[label.run]
    if run is not None and visit != run.visit:
        stages = [fitted.plan.interventions[step.stage].visit for step in run.steps]
        first_of_two = (
            stages.count(visit or 0) == 2 and fitted.plan.interventions[label.stage or 0].process == "censoring"
        )
        model = "iterated with censoring terms" if first_of_two else "iterated"
    keys = {
        "outcome_visit": None if run is None else study.panel.label(run.visit),
        STRATEGY: None if label.strategy is None else study.names[label.strategy],
    }
    if study.coding.levels is not None:
        keys["level"] = None if label.level is None else study.coding.levels[label.level]
    if fitted.learning.folds is not None:
        keys["fold"] = record.fold
    time = heading(study.panel.roles.time, ["model", *keys, *beside])
    return {"model": model, time: "all" if visit is None else study.panel.label(visit)} | keys


def _in_order(records: list[Record]) -> list[Record]:
    def position(record: Record) -> tuple[Any, ...]:
        label = record.label
        return -1 if label.run is None else label.run, label.model != "treatment", label.model, label.stage or 0

    return sorted(records, key=position)


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Keep whole-number visit labels whole beside missing values."""
    frame = pd.DataFrame(rows)
    if rows:
        frame["outcome_visit"] = pd.array([row["outcome_visit"] for row in rows])
    return frame


def nuisance_table(fitted: Fitted) -> pd.DataFrame:
    rows, errors = [], NuisanceErrors(fitted)
    for record in _in_order(fitted.records):
        keys = record_keys(fitted, record, ("term", "coef", "rows", "converged", "status", "std_err"))
        fit = {"rows": record.rows, "converged": record.exit == Exit.CONVERGED}
        if record.coef is None:
            rows.append(
                keys
                | {"term": record.learner_report.name, "coef": np.nan}
                | fit
                | {"status": "learner", "std_err": np.nan}
            )
            continue
        # The engine models staying, but the user's formula is one for dropping out.
        coefs = -record.coef if record.label.model.startswith("censoring") else record.coef
        for name, coef, error in zip(record.names, coefs, errors.of(record), strict=True):
            status = "aliased" if np.isnan(coef) else _STATUS.get(record.exit, "not converged")
            rows.append(keys | {"term": name, "coef": coef} | fit | {"status": status, "std_err": error})
    return _frame(rows)


def learner_table(fitted: Fitted) -> pd.DataFrame:
    rows = [
        record_keys(fitted, record, ("learner", "weight", "risk")) | {"learner": name, "weight": weight, "risk": risk}
        for record in _in_order(fitted.records)
        if record.learner_report is not None
        for name, weight, risk in record.learner_report.members
    ]
    if not rows:
        raise ValueError('No model was fitted by a Super Learner. Fit with learner="super".')
    return _frame(rows)
