"""The MSM's design: rows for every strategy, visit and distinct set of baseline values, and for new data."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Ints, Mask
from .._engine.basis import Basis
from .._exceptions import DataError, FormulaError, listed
from .._panel.columns import INTEGER, Kind
from .._panel.panel import Panel
from .assemble import Columns, assemble, count_columns, full_rank_blocks, spanned
from .encoder import Encoder
from .factor import CUMULATIVE, STRATEGY, Factor, Input, Total, Variable
from .inputs import check_levels
from .limits import MOST_CELLS, MOST_COLUMNS, check_cells
from .mixing import check_row_by_row
from .parse import Formula
from .timing import moment
from .visits import Treatments, VisitDesigns


def is_baseline(variable: Variable, panel: Panel) -> bool:
    """Tell a patient's own value from one that the strategy and the visit determine."""
    if variable.column == panel.roles.treatment:
        return variable.first and variable.lag > 0
    return variable.column not in (CUMULATIVE, STRATEGY, panel.roles.time)


def check_msm(formula: Formula, panel: Panel, at_risk: Mask, dynamic: Sequence[str]) -> None:
    """Allow only what is fixed before the first treatment, and what the strategy and the visit determine."""
    roles = panel.roles
    for total in formula.totals:
        if others := [each for each in total.variables if is_baseline(each, panel) or each.column == STRATEGY]:
            raise FormulaError(
                f"The MSM has {total.summand.label}, but it can add up only what a strategy sets, not {others[0]}. For "
                "a total before baseline, add a column to the data."
            )
    for variable in formula.variables:
        name = variable.column
        if variable.first and not variable.lag and moment(name, roles):
            raise FormulaError(
                f"The MSM reads the future: {variable} does not precede the first treatment. Write "
                f"first(lag({name})) for the last value before baseline."
            )
        if is_baseline(variable, panel):
            if not variable.first and (variable.lag or moment(name, roles)):
                raise FormulaError(
                    f"The MSM reads {variable}, which changes over follow-up. Write first(lag({name})) for the last "
                    "value before baseline."
                )
            if not variable.first and (changes := panel.varies(name, at_risk)).any():
                raise FormulaError(
                    f"The MSM reads {name!r}, which is time-varying: it changes {panel.where(changes)}. Write "
                    f"first({name}) for its baseline value."
                )
        elif moment(name, roles) and dynamic:
            raise FormulaError(
                f"The MSM reads {variable}, which differs between patients under the dynamic strategy {dynamic[0]!r}. "
                f'Use {STRATEGY} in its place, as in "C({roles.time}) * {STRATEGY}".'
            )
        elif variable.lag and name in (roles.time, STRATEGY):
            raise FormulaError(f"The MSM reads {variable}. Write {name} without lag().")
        elif variable.lag and name == roles.treatment:
            before = panel.grid(name)[max(panel.history - variable.lag, 0) : panel.history]
            if (treated := (before == 1).any(axis=0)).any():
                raise FormulaError(
                    f"The MSM reads {variable}, which no strategy sets before baseline, where it is 1 for "
                    f"{panel.who(treated)}. Write I(cum_trt - lag(cum_trt, k)) for treatment in the last k trial "
                    f"visits, or first(lag({name})) for treatment before baseline."
                )


def baseline_terms(formula: Formula, panel: Panel) -> Formula:
    """Keep of each term the factors that read baseline values alone."""
    parts = (
        tuple(factor for factor in term if all(is_baseline(variable, panel) for variable in factor.variables))
        for term in formula.terms
    )
    return replace(formula, intercept=True, terms=tuple(sorted(dict.fromkeys(filter(None, parts)), key=len)))


class MsmDesign:
    """Holds the encoders, so that new rows get the fitted levels and knots."""

    def __init__(self, formula: Formula, panel: Panel, strategies: Mapping[str, Treatments | None]) -> None:
        self.formula, self.strategies = formula, list(strategies)
        self._treatment, self._time = panel.roles.treatment, panel.roles.time
        self._times = np.array([panel.at(self._time, visit) for visit in range(panel.length)])
        self._assigned = np.array([[np.nan] * panel.length if own is None else own for own in strategies.values()])
        self.baseline = [variable for variable in formula.variables if is_baseline(variable, panel)]
        # The last strategy is the reference, and so the first level.
        own_kinds = {CUMULATIVE: INTEGER, STRATEGY: Kind("category", (self.strategies[-1], *self.strategies[:-1]))}
        self.kinds = {v: own_kinds.get(v.column) or panel.kind(v.column) for v in formula.variables}
        self._totals = _strategy_totals(formula, panel, self._assigned)

        values = [np.asarray(panel.at(variable.column, -variable.lag)) for variable in self.baseline]
        # A transform such as center() must see every patient, not only the distinct values.
        distinct = not any(f.stateful and set(f.variables) & set(self.baseline) for f in formula.factors)
        self.profile, examples = _profiles(values, panel.patients) if distinct else (np.arange(panel.patients),) * 2
        self.profiles = {variable: each[examples] for variable, each in zip(self.baseline, values, strict=True)}

        shape = (len(self.strategies), panel.length, len(examples))
        named = {STRATEGY: (np.arange(float(len(self.strategies))), own_kinds[STRATEGY])}
        for factor in formula.factors:
            check_levels(factor, named.get, "The MSM")
        if math.prod(shape) * MOST_COLUMNS > MOST_CELLS:
            self._check_size(shape, self._least_width(shape))
        strategy, visit, profile = (index.ravel() for index in np.indices(shape))
        inputs = self.determined(strategy, visit) | {v: each[profile] for v, each in self.profiles.items()}
        self._encoders = {factor: self._encoder(factor) for factor in formula.factors}
        learned = {f: encoder.learn([inputs[v] for v in f.inputs]) for f, encoder in self._encoders.items()}
        self._blocks = full_rank_blocks(formula, self._encoders)
        self._check_size(shape, count_columns(self._blocks, self._encoders, "The MSM"))
        for factor, flat in learned.items():
            if (bad := ~np.isfinite(flat).all(axis=0)).any():
                raise DataError(
                    f"The MSM has {factor.label}, which is not finite at visit {panel.label(visit[bad][0])} under "
                    f"strategy {self.strategies[strategy[bad][0]]!r} for "
                    f"{panel.who(np.isin(self.profile, profile[bad]))}. Change the transformation, or mend the values."
                )
            if not factor.row_wise:
                check_row_by_row(self._encoders[factor], [inputs[v] for v in factor.inputs])
        self.names, x = self._assemble(learned, strategy.size)
        self._check_identified(x)
        self.rows: Floats = np.ascontiguousarray(np.moveaxis(x.reshape(len(x), *shape), 0, 2))

    def determined(self, strategy: Ints, visit: Ints) -> dict[Any, Floats]:
        """Return the variables and totals that the strategy and the visit determine."""
        padded = np.pad(self._assigned, [(0, 0), (1, 0)])
        result: dict[Input, Floats] = {total: table[strategy, visit] for total, table in self._totals.items()}
        for variable in self.formula.variables:
            source = (np.zeros_like(visit) if variable.first else visit) - variable.lag
            if variable.column == STRATEGY:
                result[variable] = (strategy + 1.0) % len(self.strategies)
            elif variable.column == self._time:
                result[variable] = self._times[source]
            elif variable not in self.baseline:
                table = padded.cumsum(axis=1) if variable.column == CUMULATIVE else padded
                result[variable] = table[strategy, np.maximum(source + 1, 0)]
        return result

    def matrix(self, inputs: Mapping[Any, Floats], count: int) -> Floats:
        """Return the (columns, rows) design for other values of the variables."""
        if absent := [total for total in self._totals if total not in inputs]:
            raise DataError(
                f"The MSM has {absent[0].summand.label}, which depends on all earlier visits. Give newdata the "
                f"columns {STRATEGY!r} and {self._time!r}."
            )
        values = {f: encoder.apply([inputs[v] for v in f.inputs]) for f, encoder in self._encoders.items()}
        for factor, flat in values.items():
            if (bad := ~np.isfinite(flat).all(axis=0)).any():
                raise DataError(f"{factor.label} is not finite in row {bad.argmax()} of newdata. Mend that row.")
        return self._assemble(values, count)[1]

    def profile_frame(self) -> pd.DataFrame:
        """Return one row per profile, in the user's values."""
        columns: dict[str, Any] = {str(v): self.kinds[v].decode(values) for v, values in self.profiles.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.rows.shape[-1]))

    def _assemble(self, values: Mapping[Factor, Floats], count: int) -> tuple[tuple[str, ...], Floats]:
        def columns_of(factor: Factor, reduced: bool) -> Columns:
            suffixes, columns = self._encoders[factor].columns(values[factor], reduced)
            return [factor.label + suffix for suffix in suffixes], columns

        design = assemble(self._blocks, columns_of)
        return design.names, design.matrix(np.ones(count, dtype=bool))

    def _encoder(self, factor: Factor) -> Encoder:
        kinds = [self.kinds[each] if isinstance(each, Variable) else each.kind for each in factor.inputs]
        return Encoder(factor, kinds, "The MSM")

    def _least_width(self, shape: tuple[int, int, int]) -> int:
        """Count the columns on a few rows that hold each profile, strategy and visit at least once."""
        rows = np.arange(max(shape[0] * shape[1], shape[2]))
        inputs = self.determined(rows // shape[1] % shape[0], rows % shape[1])
        inputs |= {variable: each[rows % shape[2]] for variable, each in self.profiles.items()}
        encoders = {factor: self._encoder(factor) for factor in self.formula.factors}
        for factor, encoder in encoders.items():
            encoder.suffixes = [""] * factor.least_width
            if not factor.stateful:
                # A fault of any other kind is reported when all rows are evaluated.
                with suppress(FormulaError):
                    encoder.learn([inputs[each] for each in factor.inputs])
        return count_columns(spanned(self.formula, encoders), encoders, "The MSM")

    def _check_size(self, shape: tuple[int, int, int], columns: int) -> None:
        way_out = (
            f"It has a row for each strategy, visit and distinct value of {listed(self.baseline)} ({shape[2]:,} of "
            "them). Round or group those columns, with no center() or spline around them, or use fewer terms."
        )
        check_cells(math.prod(shape), columns, "The MSM", way_out if self.baseline else "")

    def _check_identified(self, x: Floats) -> None:
        if not self.names:
            raise FormulaError('The MSM has no terms. Write at least "~ 1".')
        kept = Basis.of(x).kept
        if not kept.all():
            hint = ' Give cr() constraints="center".' if "cr(" in self.formula.text else ""
            raise FormulaError(
                f"The MSM is not identified: over these strategies, visits and patients, "
                f"{listed(np.array(self.names)[~kept])} can be written in terms of the earlier columns. Remove or "
                f"merge terms.{hint}"
            )


def _strategy_totals(formula: Formula, panel: Panel, assigned: Floats) -> dict[Total, Floats]:
    """Return each total by strategy and visit, which no patient's history may change."""
    if not formula.totals:
        return {}
    everyone = np.ones((panel.length, panel.patients), dtype=bool)
    designs = VisitDesigns(panel, everyone, assigned.tolist())
    result: dict[Total, Floats] = {total: np.empty(assigned.shape) for total in formula.totals}
    for total, table in result.items():
        for strategy, visit in np.ndindex(*assigned.shape):
            values = np.asarray(designs.value(total, visit, strategy, "The MSM"))
            if np.isfinite(values).any() and (differs := values != values[np.isfinite(values).argmax()]).any():
                raise FormulaError(
                    f"The MSM has {total.summand.label}, which also counts the rows before baseline. No strategy sets "
                    f"those, and they differ from the others' for {panel.who(differs)}. Write {CUMULATIVE} for the "
                    "treated visits since baseline."
                )
            table[strategy, visit] = values[0]
    return result


def _profiles(values: list[Floats], patients: int) -> tuple[Ints, Ints]:
    """Number the distinct rows in sorted order, and return a patient with each."""
    profile, examples = np.zeros(patients, dtype=np.intp), np.zeros(1, dtype=np.intp)
    for each in values:
        distinct, codes = np.unique(each, return_inverse=True)
        _, examples, profile = np.unique(profile * len(distinct) + codes, return_index=True, return_inverse=True)
    return profile, examples
