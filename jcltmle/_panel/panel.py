"""The data as arrays of visits by patients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Mask
from .._exceptions import DataError, counted, listed
from .columns import INTEGER, YES_NO, Kind, as_binary, as_numbers, clean
from .layout import Layout
from .source import Source
from .text import decoded


@dataclass(frozen=True)
class Roles:
    """The columns with a fixed meaning."""

    id: Any
    time: Any
    treatment: str
    outcome: str
    dropout: str | None = None
    competing: str | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """Reads columns on demand. Trial visits count from 0 at baseline, so history has negative numbers."""

    source: Source
    layout: Layout
    roles: Roles
    history: int
    length: int  # of the trial, in visits
    grids: dict[Any, tuple[Floats, Kind]] = field(default_factory=dict)
    words: dict[Any, list[str]] = field(default_factory=dict)  # the spellings of columns now read as 0/1
    booleans: set[Any] = field(default_factory=set)  # the columns now read as 0/1 that were booleans
    cautions: list[str] = field(default_factory=list)  # what reading the data gave reason to warn of

    @property
    def ids(self) -> "pd.Index[Any]":
        return self.layout.ids

    @property
    def patients(self) -> int:
        return len(self.layout.ids)

    @property
    def visits(self) -> tuple[Any, ...]:
        return self.layout.visits[self.history : self.history + self.length]

    def label(self, visit: int) -> Any:
        return self.layout.visits[self.history + visit]

    def read(self, name: Any) -> tuple[Floats, Kind]:
        """Return a column for all visits, history included, without keeping it."""
        if name in self.grids:
            return self.grids[name]
        values, kind = clean(self.source.column(name), name)
        grid = values.take(self.layout.row_of)
        grid[self.layout.row_of < 0] = np.nan
        return grid, kind

    def grid(self, name: Any) -> Floats:
        if name not in self.grids:
            self.grids[name] = self.read(name)
        return self.grids[name][0]

    def kind(self, name: Any) -> Kind:
        if name == self.roles.time:
            return self.layout.time_kind
        self.grid(name)
        return self.grids[name][1]

    def trial(self, name: Any) -> Floats:
        return self.grid(name)[self.history : self.history + self.length]

    def at(self, name: Any, visit: int) -> Floats | float:
        """Return a column at one visit; the time column is one number for everyone."""
        if name == self.roles.time:
            return float(self.label(visit) if self.layout.time_kind.levels is None else self.history + visit)
        values: Floats = self.grid(name)[self.history + visit]
        return values

    def who(self, patients: Mask) -> str:
        """Count some patients, and name the first."""
        return (
            f"{counted(int(patients.sum()), 'patient')} (first: {self.roles.id} = {self.ids[int(patients.argmax())]})"
        )

    def where(self, cells: Mask, first_visit: int = 0) -> str:
        """Describe the earliest visit that has a marked cell, and any others briefly."""
        visits = np.flatnonzero(cells.any(axis=1))
        text = f"at visit {self.label(first_visit + visits[0])} for {self.who(cells[visits[0]])}"
        if visits.size > 1:
            text += f", and at {counted(visits.size - 1, 'later visit')} ({int(cells.any(axis=0).sum()):,} in all)"
        return text

    def varies(self, name: Any, rows: Mask) -> Mask:
        """Mark the trial cells whose value differs from the patient's first."""
        values = self.trial(name)
        result: Mask = rows & (values != values[0]) & ~np.isnan(values) & ~np.isnan(values[0])
        return result

    def require_binary(
        self, name: str, purpose: str, way_out: str = "Recode it.", words: Mapping[str, float] = YES_NO
    ) -> None:
        """Read a column as 0/1 from now on."""
        grid, kind = self.read(name)
        binary = as_binary(grid, kind, words)
        if (other := np.isinf(binary)).any():
            found = listed(map(repr, pd.Index(kind.decode(np.unique(grid[other]))).tolist()), 3)
            raise DataError(
                f"{purpose} {name!r} must be 0/1, true/false or yes/no, but has {found} "
                f"{self.where(other, -self.history)}. {way_out}"
            )
        self.grids[name] = binary, INTEGER
        self.words[name] = [level for level in kind.levels or () if isinstance(level, str)]
        if kind.name == "boolean" or (kind.levels and all(isinstance(level, bool) for level in kind.levels)):
            self.booleans.add(name)

    def require_numbers(self, name: str, purpose: str) -> None:
        """Read a column as numbers from now on."""
        self.grids[name] = as_numbers(*self.read(name))
        kind = self.kind(name)
        if kind.levels is not None:
            self.refuse_text(name, kind.number_in_text() or kind.levels[0], f"{purpose} must be numeric, but ", "")

    def refuse_text(self, name: str, example: Any, opening: str, alternative: str) -> None:
        cells = self.grid(name) == (self.kind(name).levels or ()).index(example)
        place = f" {self.where(cells, -self.history)}" if cells.any() else ""
        raise DataError(
            f"{opening}{name!r} is stored as text or categories, such as {example!r}{place}. Convert it with "
            f"pd.to_numeric after mending such values{alternative}."
        )

    def only(self, patients: Mask) -> "Panel":
        """Leave out the other patients."""
        layout = replace(self.layout, ids=self.ids[patients], row_of=self.layout.row_of.compress(patients, axis=1))
        grids = {name: (grid.compress(patients, axis=1), kind) for name, (grid, kind) in self.grids.items()}
        return replace(self, layout=layout, grids=grids)


def find_baseline(layout: Layout, baseline: Any, time: Any) -> int:
    """Return the number of visits before the trial."""
    if baseline is None:
        return 0
    for position, visit in enumerate(layout.visits):
        if same_visit(visit, baseline):
            return position
    raise DataError(f"baseline={baseline!r} is not a visit. {time!r} has {listed(map(repr, layout.visits), 12)}.")


def same_visit(visit: Any, label: Any) -> bool:
    """Compare labels, letting a date be written in any usual way."""
    label = decoded([label])[0]
    if hasattr(visit, "toordinal"):
        try:
            return bool(pd.Timestamp(visit) == pd.Timestamp(label))
        except (TypeError, ValueError):
            return False
    return bool(visit == label)
