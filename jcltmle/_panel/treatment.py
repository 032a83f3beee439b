"""Read the treatment column, and the strategies' values for it, as 0 and 1."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats
from .._exceptions import DataError, FormulaError, listed
from .columns import INTEGER, YES_NO, as_binary, clean, distinct_labels, recode, yes_or_no
from .panel import Panel
from .text import tidy

Rule = Callable[[pd.DataFrame, pd.DataFrame], Any]

_TREATED_NAMES = {"always", "treated", "treatment", "on"}
_UNTREATED_NAMES = {"never", "untreated", "control", "placebo", "none", "off"}
# A pair of these labels, one from each side, needs no strategies to explain it.
_PLAIN_LABELS = dict.fromkeys([*_TREATED_NAMES, "active", "drug", "exposed", "intervention"], 1.0) | dict.fromkeys(
    [*_UNTREATED_NAMES, "not treated", "no treatment", "unexposed", "not exposed"], 0.0
)


@dataclass(frozen=True)
class TreatmentCoding:
    """`labels` holds the untreated and the treated label, unless they are 0/1 or the like."""

    labels: tuple[Any, Any] | None = None
    guessed: bool = False  # from the order of the strategies alone
    words: Mapping[str, float] = field(default_factory=lambda: YES_NO)  # what is read as 0/1 without `labels`

    def code(self, label: Any) -> float:
        """Return 0 or 1, or infinity for a label that is neither."""
        if self.labels is None:
            code = yes_or_no(label, self.words)
            return np.inf if code is None else code
        return float(self.labels.index(tidy(label))) if tidy(label) in self.labels else np.inf

    def encode(self, values: "pd.Series[Any]") -> Floats:
        codes, labels = pd.factorize(values)
        return recode(np.where(codes < 0, np.nan, codes), [self.code(label) for label in labels])

    def decode(self, values: Floats) -> Any:
        if self.labels is None:
            return INTEGER.decode(values)
        return pd.Series(values).map(dict(enumerate(self.labels))).to_numpy()


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray | pd.Series)


def read_treatment(panel: Panel, strategies: Mapping[str, Any]) -> TreatmentCoding:
    """Store the treatment as 0/1 in the panel."""
    name = panel.roles.treatment
    grid, kind = panel.read(name)
    binary = not np.isinf(as_binary(grid, kind)).any()
    found = [] if binary and kind.levels is None else list(dict.fromkeys(map(tidy, distinct_labels(grid, kind))))
    named = [
        tidy(label)
        for value in strategies.values()
        if not callable(value)
        for label in (value if is_sequence(value) else [value])
    ]
    spellings = {str(label).lower() for label in found}
    by_label = len(found) == 2 and bool(named) and all(label in found for label in named)
    # Y and N stay labels, for rules too, if the strategies name them.
    if binary and not (by_label and spellings == {"y", "n"}):
        panel.require_binary(name, "The treatment")
        return TreatmentCoding()
    if not by_label:
        if sorted(_PLAIN_LABELS.get(word, -1) for word in spellings) == [0, 1]:
            words = YES_NO | {word: _PLAIN_LABELS[word] for word in spellings}
            panel.require_binary(name, "The treatment", words=words)
            return TreatmentCoding(words=words)
        way_out = "Recode it as 0/1, with 1 for treated."
        if len(found) == 2:
            way_out = (
                'Recode it, or say which label is which: strategies={"always": <the treated one>, "never": <the '
                "untreated one>}."
            )
        panel.require_binary(name, "The treatment", f"Its values are {listed(map(repr, found))}. {way_out}")
    coding = _infer_coding(found, strategies, name)
    codes = coding.encode(panel.source.column(name))
    codes[np.isnan(clean(panel.source.column(name), name)[0])] = np.nan
    panel.grids[name] = np.append(codes, np.nan)[panel.layout.row_of], INTEGER
    return coding


def _infer_coding(found: list[Any], strategies: Mapping[str, Any], name: str) -> TreatmentCoding:
    constants = {key: tidy(value) for key, value in strategies.items() if not (callable(value) or is_sequence(value))}
    untreated = [found.index(value) for key, value in constants.items() if key.lower() in _UNTREATED_NAMES]
    untreated += [1 - found.index(value) for key, value in constants.items() if key.lower() in _TREATED_NAMES]
    if not untreated:
        untreated = [index for index, label in enumerate(found) if str(label).lower() in _UNTREATED_NAMES]
        untreated += [1 - index for index, label in enumerate(found) if str(label).lower() in _TREATED_NAMES]
    reference, guessed = list(strategies)[-1], not untreated
    if guessed and reference in constants:
        untreated = [found.index(constants[reference])]
    if len(set(untreated)) != 1:
        raise DataError(
            f"The strategies do not tell which label of {name!r}, {found[0]!r} or {found[1]!r}, means untreated. "
            'Recode it as 0/1, or add a strategy "never" with that label.'
        )
    return TreatmentCoding((found[untreated[0]], found[1 - untreated[0]]), guessed)


def static_values(name: str, value: Any, coding: TreatmentCoding, panel: Panel) -> list[float]:
    """Return a constant or a list as the treatment at each visit."""
    values = list(value) if is_sequence(value) else [value] * panel.length
    if len(values) != panel.length:
        raise FormulaError(
            f"Strategy {name!r} lists {len(values)} treatments, but the trial has {panel.length} visits "
            f"({listed(panel.visits)}). Give one for each."
        )
    codes = [coding.code(each) for each in values]
    if np.inf in codes:
        raise FormulaError(
            f"Strategy {name!r} prescribes {values[codes.index(np.inf)]!r}, which is not a value of "
            f"{panel.roles.treatment!r}. Use {listed(map(repr, coding.labels or (0, 1)))}, a list of them by visit, "
            "or a function rule(now, previous)."
        )
    return codes
