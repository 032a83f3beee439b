"""R's model matrices on wide data: its coding of factors, its column names, and its missing values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.arrays import Floats, Mask
from .._engine.plan import Design
from .._exceptions import DataError, FormulaError
from .._panel.columns import Kind
from .assemble import INTERCEPT, Block, Columns, assemble, count_columns
from .encoder import Encoder
from .factor import Factor
from .functions import BUILT_IN
from .inputs import check_levels
from .limits import check_cells
from .mixing import check_treatments
from .parse import Formula, Parser

R_INTERCEPT = "(Intercept)"


def _is_offset(factor: Factor) -> bool:
    return factor.label.startswith("offset(")


class WideDesigns:
    """Levels and transforms come from all rows of the observed data; a missing input gives a missing column."""

    def __init__(self, values: Mapping[str, Floats], kinds: Mapping[str, Kind], context: Mapping[str, Any]) -> None:
        self.values, self.kinds = values, kinds
        self._parser = Parser(set(values), {**context, "offset": BUILT_IN["I"]})
        self._encoders: dict[Factor, Encoder] = {}
        self._observed: dict[Factor, Floats] = {}

    def parse(self, text: Any, place: str) -> Formula:
        formula = self._parser.parse(text, place, check_response=False)
        if formula.totals:
            raise FormulaError(f"{place} uses cumsum() or cummean(), which need long data. Add up the columns in I().")
        if any(variable.lag or variable.first for variable in formula.variables):
            raise FormulaError(f"{place} uses lag() or first(), which wide data do not need. Name the earlier column.")
        for factor in formula.factors:
            for variable in factor.variables if factor.coding is None else ():
                if (example := self.kinds[variable.column].number_in_text()) is not None:
                    raise DataError(
                        f"{place} reads {variable.column!r}, which holds numbers as text, such as {example!r}. Convert "
                        "it with pd.to_numeric, or make it categorical if they are codes."
                    )
        return formula

    def learn(self, factor: Factor, place: str, rows: Mask | None = None) -> None:
        """Fix a factor's levels or transform, on some rows or on all."""
        if factor not in self._encoders:
            encoder = Encoder(
                factor, [self.kinds[variable.column] for variable in factor.variables], place, like_r=True
            )
            inputs = np.array([self.values[variable.column] for variable in factor.variables])
            check_cells(inputs.shape[1], factor.least_width, place)
            check_levels(factor, lambda name: (self.values[name], self.kinds[name]), place)
            encoder.learn(list(inputs[:, ~np.isnan(inputs).any(axis=0) & (True if rows is None else rows)]))
            self._encoders[factor] = encoder
            self._observed[factor] = self._evaluate(factor, {})

    def check_settable(self, formula: Formula, treatments: Collection[str]) -> None:
        """Refuse a function of these columns that mixes rows, since a regime sets them in all rows at once."""
        for factor in formula.factors:
            positions = [i for i, variable in enumerate(factor.variables) if variable.column in treatments]
            if positions and not factor.row_wise:
                self.learn(factor, formula.place)
                inputs = np.array([self.values[variable.column] for variable in factor.variables])
                check_treatments(self._encoders[factor], list(inputs[:, ~np.isnan(inputs).any(axis=0)]), positions)

    def design(self, formula: Formula, changes: Mapping[str, Floats] | None = None) -> Design:
        """Evaluate the formula with some columns replaced."""
        changes = changes or {}
        values = {}
        for factor in formula.factors:
            self.learn(factor, formula.place)
            changed = any(variable.column in changes for variable in factor.variables)
            values[factor] = self._evaluate(factor, changes) if changed else self._observed[factor]

        def columns_of(factor: Factor, reduced: bool) -> Columns:
            suffixes, columns = self._encoders[factor].columns(values[factor], reduced)
            levels = self._encoders[factor].levels or []
            return [_r_label(factor.label) + _r_suffix(suffix, levels) for suffix in suffixes], columns

        blocks = self._blocks(replace(formula, terms=tuple(t for t in formula.terms if not any(map(_is_offset, t)))))
        rows = max((each.shape[1] for each in values.values()), default=1)
        check_cells(rows, count_columns(blocks, self._encoders, formula.place), formula.place)
        design = assemble(blocks, columns_of)
        names = tuple(R_INTERCEPT if name == INTERCEPT and formula.intercept else name for name in design.names)
        offsets = [values[factor][0] for factor in formula.factors if _is_offset(factor)]
        return Design(names, design.columns, np.sum(offsets, axis=0) if offsets else None)

    def _evaluate(self, factor: Factor, changes: Mapping[str, Floats]) -> Floats:
        inputs = np.array([changes.get(variable.column, self.values[variable.column]) for variable in factor.variables])
        known = ~np.isnan(inputs).any(axis=0)
        flat = self._encoders[factor].apply(list(inputs[:, known]))
        if not np.isfinite(flat).all():
            row = int(np.flatnonzero(known)[(~np.isfinite(flat)).any(axis=0).argmax()])
            raise DataError(
                f"{self._encoders[factor].place} has {factor.label}, which is not finite in row {row} (counting from "
                "0). Mend the values, or change the transformation."
            )
        result = np.full((len(flat), known.size), np.nan)
        result[:, known] = flat
        return result

    def _blocks(self, formula: Formula) -> list[Block]:
        """A factor gets contrasts if the rest of its term lies within an earlier term, and otherwise all its levels."""
        blocks: list[Block] = [()] * formula.intercept
        lacks_intercept = not formula.intercept
        for position, term in enumerate(formula.terms):
            block = []
            for factor in sorted(term, key=formula.as_written.index):
                rest = set(term) - {factor}
                reduced = not rest or any(rest <= set(earlier) for earlier in formula.terms[:position])
                if lacks_intercept and self._encoders[factor].levels is not None:
                    reduced = lacks_intercept = False
                block.append((factor, reduced))
            blocks.append(tuple(block))
        return blocks


def _r_label(label: str) -> str:
    return label.replace(" ** ", "^").replace(" / ", "/").replace("'", '"')


def _r_suffix(suffix: str, levels: list[Any]) -> str:
    text = re.sub(r"^\[(T\.)?|\]$", "", suffix)
    if levels and not isinstance(levels[0], str):
        return text.upper() if isinstance(levels[0], bool) else text.removesuffix(".0")
    return text
