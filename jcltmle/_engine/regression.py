"""Weighted regression for a batch of replicates, with collinear columns dropped from left to right."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .arrays import Floats, Ints, Mask, members
from .basis import Basis, independent
from .newton import Exit, minimise
from .objective import Problem, Rows

_WARM_ITERATIONS = 12


class Regressors:
    """A design made ready for fitting.

    `build` must return a new array, which is overwritten. It is called again only for a replicate that loses rank.
    """

    def __init__(self, build: Callable[[], Floats]) -> None:
        self.build = build
        x = build()
        self.basis = Basis.of(x)
        z = self.basis.overwrite(x)
        # With only an intercept all rows are alike, and one of them can carry all the weight.
        self.intercept_only = bool(len(z) == 1 and z.min() == z.max())
        self.rows = Rows(z[:, :1].copy() if self.intercept_only else z)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients on the design's own columns, by replicate; 0 where a column was dropped."""

    coef: Floats
    kept: Mask
    exits: Ints
    start: Floats | None  # where other replicates of this regression should start


def fit_regression(
    regressors: Regressors,
    response: Floats,
    weights: Floats,
    *,
    offset: Floats | None = None,
    start: Floats | None = None,
    link: Literal["identity", "logit"] = "logit",
) -> Fit:
    """Solve the score equation Σ w (y − mean(o + x·β)) x = 0 for each row of `weights`."""
    basis = regressors.basis
    may_lose_rank = not weights.all()
    solution, exits = _solve(regressors, response, weights, offset, start, link, may_lose_rank)
    coef, kept = solution @ basis.transform, basis.kept[None].repeat(len(weights), axis=0)
    start = solution[0] if exits[0] == Exit.CONVERGED else None
    if not may_lose_rank:
        return Fit(coef, kept, exits, start)
    singular = (exits == Exit.SINGULAR).nonzero()[0]
    x = regressors.build() if singular.size else np.empty((0, 0))
    for which in singular[:, None]:
        present = weights[which[0]] > 0
        alone = Regressors(x[:, present].copy)
        own_offset = None if offset is None else members(offset, which)[:, present]
        own_response, own_weights = members(response, which)[:, present], weights[which][:, present]
        solution, exits[which] = _solve(alone, own_response, own_weights, own_offset, None, link, False)
        coef[which], kept[which] = solution @ alone.basis.transform, alone.basis.kept
    return Fit(coef, kept, exits, start)


def _solve(
    regressors: Regressors,
    response: Floats,
    weights: Floats,
    offset: Floats | None,
    start: Floats | None,
    link: str,
    may_lose_rank: bool,
) -> tuple[Floats, Ints]:
    rows = regressors.rows
    if regressors.intercept_only and offset is None:
        total, weights = np.vecdot(weights, response)[:, None], weights.sum(axis=1, keepdims=True)
        response = total / (weights + 1e-200)
    elif regressors.intercept_only:
        rows = Rows(rows.z.repeat(weights.shape[1], axis=1))
    size, count = rows.z.shape
    if size == count and link == "logit" and weights.all() and (np.abs(response - 0.5) < 0.499999).all():
        # With as many coefficients as rows the fit is exact, and z is orthogonal.
        eta = np.log(response / (1 - response)) - (0 if offset is None else offset)
        return (eta + 0 * weights) @ rows.z.T / count, np.full(len(weights), Exit.CONVERGED)
    totals = (weights * response) @ rows.z.T
    if link == "identity":
        gram = rows.gram(weights)
        singular = ~independent(gram).all(axis=1) & may_lose_rank
        gram[singular] = np.eye(len(rows.z))
        return np.linalg.solve(gram, totals[:, :, None])[:, :, 0], np.where(singular, Exit.SINGULAR, Exit.CONVERGED)

    problem = Problem("logit", rows, weights, totals, offset)
    if start is None:
        return minimise(problem, stop_if_singular=may_lose_rank)
    coef, exits = minimise(problem, start, iterations=_WARM_ITERATIONS, stop_if_singular=may_lose_rank)
    # Under separation the answer depends on the path, so those replicates take the path of a fresh fit.
    again = np.flatnonzero((exits == Exit.UNFINISHED) | (exits == Exit.FLAT))
    if again.size:
        coef[again], exits[again] = minimise(problem.only(again))
    return coef, exits
