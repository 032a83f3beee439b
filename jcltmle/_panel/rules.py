"""Apply a dynamic strategy, visit by visit, to what was known when each treatment was chosen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Mask
from .._exceptions import DataError, FormulaError, listed, suggestion
from .columns import Kind
from .follow_up import Need
from .panel import Panel
from .treatment import Rule, TreatmentCoding


def refuse_words(function: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, panel: Panel, place: str) -> None:
    """A yes/no column reaches a function as 0/1, so comparing it with "yes" would be quietly false."""

    def answer(name: Any, value: Any) -> Any:
        filled = frame.copy()
        filled[name] = value
        try:
            return np.asarray(function(filled), dtype=float)
        except Exception:
            return None

    for name, words in panel.words.items():
        if words and name in frame and (plain := answer(name, 0)) is not None:
            ignores_numbers = np.array_equal(plain, answer(name, 1), equal_nan=True)
            for word in words if ignores_numbers else ():
                if (other := answer(name, word)) is not None and not np.array_equal(plain, other, equal_nan=True):
                    raise FormulaError(
                        f"{place} compares {name!r} with {word!r}, but gets that column as 0/1. Use 1 or 0."
                    )


@dataclass(frozen=True, eq=False)
class RuleRunner:
    """Runs one rule over the trial."""

    name: str
    rule: Rule
    panel: Panel
    coding: TreatmentCoding

    def run(self, rows: Mask, strict: bool) -> tuple[list[Floats], list[Need]]:
        """Return the treatments by visit, and the missing values on which they depend.

        Only with `strict` must the rule give every patient a treatment.
        """
        panel, roles = self.panel, self.panel.roles
        columns = dict(self._columns())
        hidden = {roles.treatment, roles.outcome, roles.dropout, roles.competing}
        assigned: list[Floats] = []
        needs: list[Need] = []
        for visit, present in enumerate(rows):
            values = np.full(panel.patients, np.nan)
            if present.any():
                now = self._frame({k: v for k, v in columns.items() if k not in hidden}, visit, present)
                previous = self._frame(columns, visit - 1, present)
                earlier = assigned[-1] if visit else self._at(columns[roles.treatment][0], visit - 1)
                previous[roles.treatment] = self.coding.decode(earlier[present])
                values[present] = self._call(now, previous, visit)
                refuse_words(partial(self._call, now, visit=visit), previous, panel, f"Strategy {self.name!r}")
                needs += self._missing_inputs(now, previous, visit, present, values[present])
            if strict and (undecided := np.isnan(values) & present).any():
                raise DataError(
                    f"Strategy {self.name!r} gives no treatment at visit {panel.label(visit)} for "
                    f"{panel.who(undecided)}. Make the rule return one for every patient."
                )
            assigned.append(values)
        return assigned, needs

    def _columns(self) -> Iterator[tuple[Any, tuple[Floats, Kind]]]:
        for name in self.panel.source.names:
            if name not in (self.panel.roles.id, self.panel.roles.time):
                try:
                    yield name, self.panel.read(name)
                except DataError:
                    continue  # an unreadable column matters only if the rule asks for it, which then fails

    def _at(self, grid: Floats, visit: int) -> Floats:
        position = self.panel.history + visit
        return grid[position] if position >= 0 else np.full(grid.shape[1], np.nan)

    def _frame(self, columns: dict[Any, tuple[Floats, Kind]], visit: int, present: Mask) -> pd.DataFrame:
        panel = self.panel
        data = {name: kind.decode(self._at(grid, visit)[present]) for name, (grid, kind) in columns.items()}
        label = panel.label(visit) if panel.history + visit >= 0 else np.nan
        if isinstance(panel.label(0), str):
            # So that >= follows the order of time, and not that of the alphabet.
            label = pd.Categorical([label] * int(present.sum()), panel.layout.visits, ordered=True)
        return pd.DataFrame({panel.roles.time: label, **data}, index=panel.ids[present].rename(panel.roles.id))

    def _call(self, now: pd.DataFrame, previous: pd.DataFrame, visit: int) -> Floats:
        place = f"Strategy {self.name!r} at visit {self.panel.label(visit)}"
        try:
            result = self.rule(now.copy(), previous.copy())
        except Exception as error:
            raise FormulaError(f"{place} {self._diagnose(error, now, previous)}") from error
        if isinstance(result, pd.Series) and not result.index.equals(now.index):
            # A fresh Series is positional; one that carries the ids in another order is aligned.
            by_id = not isinstance(result.index, pd.RangeIndex) and set(result.index) == set(now.index)
            result = result.reindex(now.index) if by_id and result.index.is_unique else result.to_numpy()
        if np.ndim(result) and np.shape(result) != (len(now),):
            raise FormulaError(f"{place} returned shape {np.shape(result)}. Return one treatment per row of `now`.")
        labels = pd.Series(result, index=now.index)
        codes = self.coding.encode(labels)
        if np.isinf(codes).any():
            raise FormulaError(
                f"{place} returned {labels[np.isinf(codes)].tolist()[0]!r}. Return "
                f"{listed(map(repr, self.coding.labels or (0, 1)))}."
            )
        return codes

    @staticmethod
    def _diagnose(error: Exception, now: pd.DataFrame, previous: pd.DataFrame) -> str:
        if "truth value" in str(error):
            return "uses `if`, `and` or `or` on a whole column. Write &, | or np.where: the frames hold all patients."
        if not isinstance(error, KeyError | AttributeError | NameError):
            return f"failed: {type(error).__name__}: {error}"
        for name in previous.columns.difference(now.columns, sort=False):
            if repr(name) in str(error):
                return (
                    f"reads {name!r} from `now`, but it is recorded after that visit's treatment is chosen. "
                    f"Use previous[{name!r}]."
                )
        wanted = str(error).rstrip("'").rpartition("'")[2]
        return f"failed: {type(error).__name__}: {error}.{suggestion(wanted, previous.columns)}"

    def _missing_inputs(
        self, now: pd.DataFrame, previous: pd.DataFrame, visit: int, present: Mask, result: Floats
    ) -> Iterator[Need]:
        """A comparison with a missing value is quietly false, so see whether filling it in changes the answer."""
        for lag, frame in enumerate((now, previous)):
            if self.panel.history + visit - lag < 0:
                continue
            for name in frame.columns[frame.isna().any()]:
                column, matters = frame[name], np.zeros(len(frame), dtype=bool)
                known = column.dropna().unique()
                for filler in [-1e30, 1e30, *known[:2]] if column.dtype.kind == "f" else known[:20]:
                    filled = frame.copy()
                    filled[name] = column.fillna(filler)
                    try:
                        other = self._call(*((now, filled) if lag else (filled, previous)), visit)
                    except FormulaError:
                        continue
                    matters |= column.isna().to_numpy() & (other != result) & ~np.isnan(other)
                if matters.any():
                    patients = present.copy()
                    patients[present] = matters
                    yield Need(name, visit - lag, visit, f"strategy {self.name!r}", patients=patients)
