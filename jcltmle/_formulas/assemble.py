"""Multiply factors' columns out into a design."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import formulaic
import pandas as pd

from .._engine.arrays import Floats
from .._engine.plan import Column, Design
from .._exceptions import FormulaError
from .encoder import MOST_COLUMNS, Encoder
from .expression import Factor
from .parse import Formula

# A block of columns: its factors, each with whether its coding leaves room for an intercept.
Block = tuple[tuple[Factor, bool], ...]
Columns = tuple[Sequence[str], Sequence[Floats | float]]

INTERCEPT = "Intercept"


def full_rank_blocks(formula: Formula, encoders: Mapping[Factor, Encoder]) -> list[Block]:
    """Code each categorical factor just fully enough to span what the terms ask for."""
    factors = formula.factors
    categorical = tuple(encoders[factor].levels is not None for factor in factors)
    if not any(categorical):
        return [()] * formula.intercept + [tuple((factor, False) for factor in term) for term in formula.terms]
    terms = tuple(tuple(factors.index(factor) for factor in term) for term in formula.terms)
    structure = _structure(formula.intercept, terms, categorical)
    return [tuple((factors[index], reduced) for index, reduced in block) for block in structure]


@lru_cache(maxsize=256)
def _structure(
    intercept: bool, terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> list[list[tuple[int, bool]]]:
    """Ask formulaic, on two rows of stand-in data."""
    frame = pd.DataFrame(
        {f"f{i}": pd.Categorical([0, 1]) if kind else [0.0, 1.0] for i, kind in enumerate(categorical)}
    )
    text = " + ".join([str(int(intercept)), *(":".join(f"f{index}" for index in term) for term in terms)])
    spec = formulaic.model_matrix(formulaic.Formula(text, _ordering="none"), frame, output="numpy").model_spec
    return [
        [(int(part.factor.expr[1:]), part.reduced) for part in block.factors]
        for term in spec.structure
        for block in term.scoped_terms
    ]


def check_width(blocks: list[Block], encoders: Mapping[Factor, Encoder], place: str) -> None:
    """Refuse an enormous design before any of it exists."""
    widths = [math.prod(encoders[factor].width(reduced) for factor, reduced in block) for block in blocks]
    if sum(widths) > MOST_COLUMNS:
        widest = ":".join(factor.label for factor, _ in blocks[widths.index(max(widths))])
        raise FormulaError(
            f"{place} has {sum(widths):,} design columns, {max(widths):,} of them from {widest}; the limit is "
            f"{MOST_COLUMNS:,}. Merge levels, or use numeric terms."
        )


def assemble(blocks: list[Block], columns_of: Callable[[Factor, bool], Columns]) -> Design:
    """Form all products within each block, the first factor varying fastest. `columns_of` gives whole names."""
    names: list[str] = []
    columns: list[Column] = []
    for block in blocks:
        products: list[tuple[str, Column]] = [("", ())]
        for factor, reduced in block:
            pairs = zip(*columns_of(factor, reduced), strict=True)
            products = [(f"{left}:{name}", (*parts, values)) for name, values in pairs for left, parts in products]
        for name, column in products:
            names.append(name[1:] or INTERCEPT)
            columns.append(column)
    return Design(tuple(names), tuple(columns))
