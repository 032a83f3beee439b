"""Evaluate one factor: learn its levels or its transform's state once, then apply them to other values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, PolyContrasts, TreatmentContrasts

from .._engine.arrays import Floats
from .._exceptions import FormulaError, listed
from .._panel.columns import Kind, recode
from .factor import Factor
from .functions import namespace
from .limits import MOST_COLUMNS, too_many_columns

_SAMPLE = MOST_COLUMNS + 500


@dataclass(eq=False)
class Encoder:
    """`learn` and `apply` return (columns, rows); for a categorical factor, one column of level codes."""

    factor: Factor
    kinds: Sequence[Kind]
    place: str
    like_r: bool = False  # logical values are a factor, text sorts regardless of case, ordered factors get polynomials
    suffixes: list[str] = field(default_factory=lambda: [""])
    levels: list[Any] | None = None
    _contrasts: Any = None
    _spec: Any = None

    def learn(self, inputs: Sequence[Floats]) -> Floats:
        self._check_width_on_a_sample(inputs)
        values = self.evaluate(inputs)
        is_logical = self.like_r and values.dtype.kind == "b"
        if self.factor.coding is None and values.dtype.kind in "biuf" and not is_logical:
            if values.ndim == 2 and self._spec is None:
                self.suffixes = [f"[{position}]" for position in range(values.shape[1])]
            return self._numbers(values)
        if values.ndim != 1:
            raise FormulaError(f"{self.place} treats {self.factor.label} as categorical, but it has several columns.")
        distinct = pd.Series(pd.unique(values)).dropna()
        if len(distinct) > MOST_COLUMNS:
            raise FormulaError(
                f"{self.place} has {self.factor.label}, with {len(distinct):,} levels, but a design may have at most "
                f"{MOST_COLUMNS:,} columns. If it is continuous, store it as numbers and leave out C()."
            )
        self._contrasts, levels = self._run(self.factor.coding or "_coding()", {"_coding": _coding})
        if levels is None:
            levels = [False, True] if is_logical else distinct.sort_values().tolist()
            if self.like_r and not isinstance(values, pd.Categorical) and all(isinstance(x, str) for x in levels):
                levels.sort(key=lambda level: (level.casefold(), level.swapcase()))
        if self.like_r and getattr(values, "ordered", False):
            self._contrasts = PolyContrasts()
        self.levels = list(levels)
        self.reduced()
        return self._codes(values)

    def apply(self, inputs: Sequence[Floats]) -> Floats:
        values = self.evaluate(inputs)
        return self._numbers(values) if self.levels is None else self._codes(values)

    def reduced(self) -> tuple[list[str], Floats]:
        """Return the suffixes and the (columns, levels) table of the coding that leaves room for an intercept."""
        levels = self.levels or []
        if len(levels) < 2:
            return [], np.empty((0, len(levels)))
        try:
            names = self._contrasts.get_coding_column_names(levels, reduced_rank=True)
            table = np.asarray(self._contrasts.get_coding_matrix(levels, reduced_rank=True), dtype=float).T
        except (ValueError, KeyError, IndexError) as error:
            raise FormulaError(
                f"{self.place} cannot code {self.factor.label}, whose levels are {listed(map(repr, levels))}: {error}"
            ) from None
        pattern = self._contrasts.get_factor_format(levels, reduced_rank=True)
        return [pattern.format(name="", field=name) for name in names], table

    def columns(self, values: Floats, reduced: bool) -> tuple[list[str], list[Floats]]:
        """Expand what `learn` or `apply` returned into named design columns."""
        if self.levels is None:
            return self.suffixes, list(values)
        suffixes, table = self.reduced() if reduced else ([f"[{x}]" for x in self.levels], np.eye(len(self.levels)))
        return suffixes, [recode(values[0], list(row)) for row in table]

    def width(self, reduced: bool) -> int:
        return len(self.suffixes) if self.levels is None else max(len(self.levels) - reduced, 0)

    def _check_width_on_a_sample(self, inputs: Sequence[Floats]) -> None:
        """Only evaluation tells how many columns the caller's own function returns."""
        if self.factor.row_wise or self.factor.stateful or len(inputs[0]) <= _SAMPLE:
            return
        try:
            shape = self.evaluate([each[:_SAMPLE] for each in inputs]).shape
        except FormulaError:  # It may need more rows.
            return
        if math.prod(shape[1:]) > MOST_COLUMNS:
            raise too_many_columns(self.place)

    @staticmethod
    def _numbers(values: Any) -> Floats:
        return np.ascontiguousarray(np.atleast_2d(np.asarray(values, dtype=float).T))

    def _codes(self, values: Any) -> Floats:
        codes, distinct = pd.factorize(values)
        position = {level: float(code) for code, level in enumerate(self.levels or [])}
        if unseen := [level for level in pd.Index(distinct).tolist() if level not in position]:
            raise FormulaError(
                f"{self.place} meets the level {unseen[0]!r} of {self.factor.label}, but knows only "
                f"{listed(map(repr, position))}. Use those levels, or a numeric term."
            )
        return np.array([[*(position[level] for level in distinct), np.nan]])[:, codes]

    @property
    def functions(self) -> dict[str, Any]:
        return namespace(self.factor.borrowed)

    def frame(self, inputs: Sequence[Floats]) -> dict[str, Any]:
        """Return the inputs as the factor's code sees them."""
        # Arithmetic is in floats, since small integers overflow; only labels need the user's own type.
        labelled = self.factor.coding is not None
        return {
            f"_{position}": pd.Series(
                kind.decode(values) if kind.levels is not None or labelled else values, copy=False
            )
            for position, (values, kind) in enumerate(zip(inputs, self.kinds, strict=True))
        }

    def evaluate(self, inputs: Sequence[Floats]) -> Any:
        """Return numbers or labels, with the rows first."""
        factor = self.factor
        if factor.is_column:
            return self.kinds[0].decode(inputs[0])
        result = self._run(factor.code, self.frame(inputs))
        result = result.array if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype) else np.asarray(result)
        if result.ndim not in (1, 2) or len(result) != len(inputs[0]):
            raise FormulaError(f"{self.place} has {factor.label}, which does not give one value per row.")
        if result.dtype == object and pd.api.types.infer_dtype(result.ravel()) in ("floating", "mixed-integer-float"):
            return result.astype(float)
        return result

    def _run(self, code: str, data: dict[str, Any]) -> Any:
        functions = self.functions
        try:
            # Values that are not finite are reported afterwards, with their visit and patient.
            with np.errstate(all="ignore"):
                if self.factor.stateful and "_0" in data:
                    return self._transform(pd.DataFrame(data), functions)
                return eval(code, {**functions, **data})
        except Exception as error:
            detail = re.sub(r"\x1b\[[\d;]*m", "", str(error.__cause__ or error))
            if "bound" in detail:
                detail += " Give the spline lower_bound=, upper_bound= or extrapolation=."
            raise FormulaError(f"{self.place} cannot evaluate {self.factor.label}: {detail}") from error

    def _transform(self, frame: pd.DataFrame, functions: dict[str, Any]) -> Any:
        if self._spec is not None:
            return self._spec.get_model_matrix(frame, context=functions)
        formula = formulaic.SimpleFormula([formulaic.parser.types.Term([_python_factor(self.factor.code)])])
        matrix = formulaic.model_matrix(formula, frame, context=functions, output="numpy", na_action="ignore")
        self._spec = matrix.model_spec
        self.suffixes = [name[len(self.factor.code) :] for name in self._spec.column_names]
        return matrix


def _python_factor(code: str) -> Any:
    return formulaic.parser.types.Factor(code, eval_method="python")


def _coding(contrasts: Any = None, *, levels: Any = None) -> tuple[Contrasts, Any]:
    if contrasts is None or isinstance(contrasts, type):
        contrasts = (contrasts or TreatmentContrasts)()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts), levels
