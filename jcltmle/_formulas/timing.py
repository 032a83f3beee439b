"""Refuse formulas that read the future, and list the values that the others need."""

from collections.abc import Iterator

import numpy as np

from .._engine.arrays import Mask
from .._exceptions import DataError, DataWarning, FormulaError, listed, warn
from .._panel.follow_up import Need
from .._panel.panel import Panel, Roles
from .expression import Variable
from .parse import Formula
from .visits import CUMULATIVE, STRATEGY, VisitDesigns

# Within a visit the order is covariates, treatment, outcome, drop-out.
TREATMENT, OUTCOME, DROPOUT = 1, 2, 3


def moment(column: str, roles: Roles) -> int:
    """Return when in a visit a column is recorded."""
    if column in (roles.treatment, CUMULATIVE):
        return TREATMENT
    return OUTCOME if column in (roles.outcome, roles.competing) else DROPOUT if column == roles.dropout else 0


def check_timing(formula: Formula, visit: int, before: int, roles: Roles) -> None:
    """Allow only what is recorded before the moment `before` of this visit."""
    for variable in formula.variables:
        if variable.column == STRATEGY:
            raise FormulaError(
                f"{formula.place} reads {STRATEGY!r}, which exists only in the MSM. Use {roles.treatment}, its lags "
                f"or {CUMULATIVE}; rename a column of your own that has this name."
            )
        if variable.source(visit) == visit and moment(variable.column, roles) >= before:
            event = ("the treatment is chosen", "the outcome is measured", "the patient drops out")[before - 1]
            earlier = variable._replace(lag=1)
            raise FormulaError(
                f"{formula.place} reads the future: {variable} is not known when {event}"
                f"{' at baseline' if variable.first else ''}. Write {earlier} for the value one visit earlier."
            )


def needs_of(formula: Formula, visit: int, panel: Panel, event_free_only: bool = False) -> Iterator[Need]:
    purpose = formula.place[0].lower() + formula.place[1:]
    for variable in formula.within(panel.history, visit).variables:
        if variable.column not in (CUMULATIVE, STRATEGY, panel.roles.time):
            yield Need(variable.column, variable.source(visit), visit, purpose, event_free_only)


def check_reachable(formulas: list[Formula], panel: Panel) -> None:
    """first(lag(x)) without history would silently be no term at all."""
    for formula in formulas:
        for variable in formula.variables:
            if variable.first and variable.lag > panel.history:
                raise FormulaError(
                    f"{formula.place} reads {variable}, but the data do not go back that far before baseline, visit "
                    f"{panel.label(0)}. Add the earlier rows, or choose a later baseline=."
                )


def check_own_names(formulas: list[Formula], designs: VisitDesigns) -> None:
    """A column called cum_trt or strategy must not be mistaken for ours."""
    panel = designs.panel
    used = {variable.column for formula in formulas for variable in formula.variables} & set(panel.source.names)
    clash = STRATEGY in used
    if CUMULATIVE in used and not clash:
        ours = np.array([designs.value(Variable(CUMULATIVE), visit) for visit in range(panel.length)])
        clash = bool(((panel.trial(CUMULATIVE) != ours) & designs.at_risk).any())
    if clash:
        name = STRATEGY if STRATEGY in used else CUMULATIVE
        raise DataError(
            f"The data have a column {name!r}, but in formulas that name has a meaning of its own, which differs. "
            "Rename or drop the column."
        )


def warn_of_treatment_copies(formulas: list[Formula], designs: VisitDesigns) -> None:
    panel = designs.panel
    roles = panel.roles
    reserved = {roles.treatment, roles.outcome, roles.dropout, roles.time, CUMULATIVE, STRATEGY}
    columns = dict.fromkeys(v.column for formula in formulas for v in formula.variables if v.column not in reserved)
    candidates = [Variable(name, lag) for name in (roles.treatment, CUMULATIVE) for lag in range(3)]
    copies = []
    for column in columns:
        if panel.kind(column).levels is None or len(panel.kind(column).levels or ()) == 2:
            original = next((each for each in candidates if _copies(column, each, designs)), None)
            if original is not None:
                copies.append(f"{column!r} equals {original}")
    if copies:
        warn(
            f"A column only copies the treatment, and strategies will not change it: {listed(copies)}. Write that "
            "term in the formulas in its place.",
            DataWarning,
        )


def _copies(column: str, original: Variable, designs: VisitDesigns) -> bool:
    panel, varies = designs.panel, False
    for visit in range(original.lag, panel.length):
        rows: Mask = designs.at_risk[visit]
        own = panel.trial(column)[visit]
        if not float(own[rows.argmax()]).is_integer():
            return False
        if ((own != designs.value(original, visit)) & rows).any():
            return False
        varies |= bool(np.ptp(own[rows]))
    return varies
