"""Refuse the uses of a column that would run, but not do what they seem to."""

import re
from typing import Any

from .._exceptions import DataError, FormulaError
from .._panel.panel import Panel
from .expression import Factor
from .visits import CUMULATIVE, STRATEGY

_MATCHES_VALUES = re.compile(r"_in\(|isin\(|\.(eq|ne|map|replace)\(")


def check_inputs(factor: Factor, panel: Panel, treatment_labels: tuple[Any, Any] | None, place: str) -> None:
    for variable in factor.variables:
        name = variable.column
        if name in (CUMULATIVE, STRATEGY) or (factor.is_column and factor.coding is not None):
            continue
        kind = panel.kind(name)
        if (example := kind.number_in_text()) is not None and name != panel.roles.time:
            panel.refuse_text(
                name, example, f"{place} cannot use it as a number: ", f", or write C({name}) for a factor"
            )
        if kind.name == "date" and factor.is_column:
            raise DataError(
                f"{place} reads {name!r}, which holds dates. Convert them to numbers, such as days since baseline, or "
                f"write C({name})."
            )
        constants = [constant for compared, constant in factor.compared if compared == variable]
        relabelled = treatment_labels is not None and name == panel.roles.treatment
        if len(factor.variables) == 1 and _MATCHES_VALUES.search(factor.code):
            labels = treatment_labels if relabelled else panel.words.get(name)
            constants += [label for label in labels or () if repr(label) in factor.code.replace("_0", "")]
        for constant in constants:
            if relabelled or (kind.levels is None and isinstance(constant, str)):
                raise FormulaError(
                    f"{place} compares {name!r} with {constant!r} in {factor.label}, but in formulas that column is "
                    f"numeric, with 1 for treated, yes or true. Use {variable} itself."
                )
            spellings = {str(level).strip().lower(): level for level in kind.levels or ()}
            if (
                constant not in (kind.levels or ())
                and (level := spellings.get(str(constant).strip().lower())) is not None
            ):
                raise FormulaError(f"{place} compares {name!r} with {constant!r}, which never occurs. Write {level!r}.")
