"""Split a formula into its response and its terms."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from formulaic.errors import FormulaicError

from .._exceptions import FormulaError
from .algebra import TooManyTermsError, expand
from .expression import NAME, QUOTED, column_name, read_factor, unknown_column
from .factor import Factor, Total, Variable
from .limits import MOST_COLUMNS, check_width, too_many_columns

Term = tuple[Factor, ...]

_PIECE = re.compile(rf"%in%|(?P<number>\d+\.?\d*)|(?P<factor>`[^`]*`|{NAME}|(?=\{{))|\S")
_BRACKET = re.compile(rf"{QUOTED}|`[^`]*`|[(){{}}\[\]]")
_OPERATORS = {"+", "-", "*", "/", ":", "^", "(", ")", "%in%"}


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `place` names it in messages."""

    text: str
    place: str
    response: str | None
    intercept: bool
    terms: tuple[Term, ...]
    as_written: tuple[Factor, ...] = ()  # the factors in order of first appearance
    summed: tuple[Variable, ...] | None = field(default=None, compare=False)  # what its totals read at one visit

    def __hash__(self) -> int:
        return hash((self.text, self.intercept, len(self.terms)))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def totals(self) -> tuple[Total, ...]:
        return tuple(dict.fromkeys(total for factor in self.factors for total in factor.totals))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        read = (factor.variables if self.summed is None else factor.direct for factor in self.factors)
        return tuple(dict.fromkeys([*(variable for each in read for variable in each), *(self.summed or ())]))

    def within(self, history: int, visit: int) -> "Formula":
        """Leave out the terms whose lags reach before the first visit of the data, and spell out what totals read."""
        result = self
        if not all(factor.reaches(history, visit) for factor in self.factors):
            terms = tuple(term for term in self.terms if all(factor.reaches(history, visit) for factor in term))
            result = replace(self, terms=terms)
        if not result.totals:
            return result
        return replace(result, summed=tuple(each for total in result.totals for each in total.summed(history, visit)))


class Parser:
    """Parses the formulas of one model, reading each distinct factor once."""

    def __init__(self, columns: Collection[Any], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self._factors: dict[str, Factor] = {}

    def parse(self, text: Any, place: str, *, check_response: bool = True) -> Formula:
        if not isinstance(text, str):
            raise FormulaError(f'{place} must be a string such as "y ~ x + lag(x)"; got {type(text).__name__}.')
        pieces = list(_pieces(text, place))
        tildes = [position for position, (piece, _) in enumerate(pieces) if piece == "~"]
        left, right = (pieces[: tildes[0]], pieces[tildes[0] + 1 :]) if tildes else ([], pieces)
        if not right:
            raise FormulaError(f'{place}, {text!r}, has no right side. Write "~ 1" for an intercept alone.')
        if len({piece for piece, is_factor in right if is_factor}) > MOST_COLUMNS:
            raise too_many_columns(place)
        factors: dict[Factor, str] = {}
        skeleton = []
        for piece, is_factor in right:
            if is_factor:
                if piece not in self._factors:
                    self._factors[piece] = read_factor(piece, self.columns, self.context, place)
                piece = factors.setdefault(self._factors[piece], f"f{len(factors)}")
            elif piece not in _OPERATORS and not piece[0].isdigit():
                hint = "Name the columns." if piece == "." else "Put arithmetic and logic inside I()."
                raise FormulaError(f"{place}, {text!r}, has {piece!r} between its terms. {hint}")
            skeleton.append(piece)
        try:
            intercept, terms = expand(" ".join(skeleton).replace("* *", "**"))
        except TooManyTermsError:
            raise too_many_columns(place) from None
        except (FormulaicError, ValueError, IndexError, TypeError):
            raise FormulaError(
                f"{place}, {text!r}, cannot be read. Check its brackets and operators, put arithmetic inside I(), and "
                "put names with spaces in backticks."
            ) from None
        ordered = tuple(factors)
        response = self._response(left, place, check_response)
        expanded = tuple(tuple(ordered[index] for index in term) for term in terms)
        check_width(expanded, lambda factor: factor.least_width, lambda factor: factor.label, place)
        return Formula(text, place, response, intercept, expanded, ordered)

    def _response(self, left: list[tuple[str, bool]], place: str, check: bool) -> str | None:
        if not left:
            return None
        name = column_name(left[0][0]) if len(left) == 1 else None
        if name is None:
            raise FormulaError(
                f"{place} must have one column on its left side, not {' '.join(piece for piece, _ in left)}. Add the "
                "transformed column to the data, or put a name with spaces in backticks."
            )
        if check and name not in self.columns:
            raise unknown_column(name, self.columns, place)
        return name


def _pieces(text: str, place: str) -> Iterator[tuple[str, bool]]:
    """Yield operators and numbers, and whole factors with their arguments."""
    position = 0
    while match := _PIECE.search(text, position):
        position = match.end()
        if match["factor"] is None:
            yield match[0], False
            continue
        # A call may go on with further calls, attributes or subscripts.
        while more := re.compile(r"(\.\w+)*\s*(?=[(\[])" if position > match.start() else "").match(text, position):
            position = _closing(text, more.end(), place)
        yield text[match.start() : position], True


def _closing(text: str, start: int, place: str) -> int:
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in "({[") - (match[0] in ")}]")
        if depth == 0:
            return match.end()
    raise FormulaError(f"{place}, {text!r}, has a bracket that is never closed.")
