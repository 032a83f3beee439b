"""The one solver: batched Newton steps for logistic regression and exponential tilting.

Both minimise, for each replicate,

    F(γ) = Σ w b(o + γ·z) − totals·γ + γᵀ P γ / 2,

with b(η) = log(1 + exp η) for the logit link and b(η) = exp η for the log link.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import lapack

from .arrays import Floats, Ints, Mask, members
from .basis import independent

LARGEST_LOG = 300.0

_CACHED_VALUES = 65536
_LARGEST_PRODUCTS = 8_000_000
_RIDGE = 1e-14
_FLAT = 1e-12
# As |b'''| ≤ b'', a Newton step that moves no η by more than 1.79 lowers F, and needs no line search.
_SAFE_MOVE = 1.5


class Exit:
    """Why the solver stopped for one replicate. Plain integers, since NumPy is slow with enumerations."""

    CONVERGED = 0
    FLAT = 1  # F no longer falls but γ still moves: separation, or a direction that nothing determines
    UNBOUNDED = 2
    SINGULAR = 3
    UNFINISHED = 4


class Rows:
    """A well-conditioned (columns, rows) design, and what repeated solves on it can share."""

    def __init__(self, z: Floats) -> None:
        self.z = z
        self.reach = float(np.einsum("ij,ij->j", z, z).max(initial=1e-100)) ** 0.5
        self._pairs = len(z) * (len(z) + 1) // 2
        self._small = self._pairs * z.shape[1] <= _LARGEST_PRODUCTS and len(z) <= 40

    @property
    def nbytes(self) -> int:
        return self.z.nbytes + (8 * self._pairs * self.z.shape[1] if self._small else 0)

    @cached_property
    def _products(self) -> tuple[Floats, Ints]:
        left, right = np.triu_indices(len(self.z))
        place = np.empty((len(self.z), len(self.z)), dtype=np.intp)
        place[left, right] = place[right, left] = np.arange(left.size)
        return np.ascontiguousarray((self.z[left] * self.z[right]).T), place

    def pieces(self, batch: int) -> list[slice]:
        """Split the rows so that the temporaries of one piece stay in the processor's cache."""
        length = max(_CACHED_VALUES // max(batch, len(self.z)), 1024)
        if length >= self.z.shape[1]:
            return [slice(None)]
        return [slice(start, start + length) for start in range(0, self.z.shape[1], length)]

    def gram(self, weights: Floats, piece: slice = slice(None)) -> Floats:
        """Return Σ w z zᵀ for each replicate; for a block, as one product with the pairs of columns."""
        if len(weights) > 2 and self._small:
            products, place = self._products
            return (weights @ products[piece]).take(place, axis=1)
        z = self.z[:, piece]
        if len(weights) == 1:
            return np.dot(z * weights, z.T)[None]
        return np.array([np.dot(z * row, z.T) for row in weights])


@dataclass(frozen=True, eq=False)
class Problem:
    """The ingredients of F, with replicates along the first axis."""

    link: Literal["logit", "log"]
    rows: Rows
    weights: Floats
    totals: Floats
    offset: Floats | None = None
    penalty: Floats | None = None
    mass: Floats | None = None  # for tilting: what the weights must add up to, if the restrictions fix that

    def only(self, which: Ints) -> "Problem":
        """Keep some replicates."""
        if len(which) == len(self.weights):
            return self
        optional = (None if part is None else members(part, which) for part in (self.offset, self.penalty, self.mass))
        return Problem(self.link, self.rows, self.weights[which], self.totals[which], *optional)

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return −∇F and ∇²F. One row of `coef` may serve all replicates."""
        score, hessian = self.totals, self.penalty
        for piece in self.rows.pieces(len(self.weights)):
            weights, z = self.weights[:, piece], self.rows.z[:, piece]
            if self.link == "log":
                work = self._eta(coef, piece)
                np.minimum(work, LARGEST_LOG, out=work)
                fitted = curvature = weights * np.exp(work, out=work)
            else:
                work = self._eta(-coef, piece, np.subtract)
                np.exp(work, out=work)
                work += 1
                mean = np.reciprocal(work, out=work)
                fitted = weights * mean
                curvature = fitted * np.subtract(1, mean, out=mean)
            score = score - np.dot(fitted, z.T)
            gram = self.rows.gram(curvature, piece)
            hessian = gram if hessian is None else hessian + gram
        assert hessian is not None
        if self.penalty is not None:
            score -= (self.penalty @ coef[:, :, None])[:, :, 0]
        return score, hessian

    def objective(self, coef: Floats) -> Floats:
        """Return F."""
        value: Floats = -(self.totals * coef).sum(axis=1)
        for piece in self.rows.pieces(len(self.weights)):
            eta = self._eta(coef, piece)
            if self.link == "log":
                cumulant = np.exp(np.minimum(eta, LARGEST_LOG))
            else:
                cumulant = np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta)))
            value += np.einsum("bi,bi->b", self.weights[:, piece], cumulant)
        if self.penalty is not None:
            value += np.einsum("bi,bij,bj->b", coef, self.penalty, coef) / 2
        return value

    def unbounded(self, direction: Floats) -> Mask:
        """Tell where `direction` proves that the target means lie outside the convex hull of the rows."""
        if self.mass is None or self.penalty is not None:
            return np.zeros(len(direction), dtype=bool)
        furthest = np.where(self.weights > 0, direction @ self.rows.z, -np.inf).max(axis=1)
        target = (self.totals * direction).sum(axis=1) / self.mass
        result: Mask = target - furthest > 1e-9 * np.linalg.norm(direction, axis=1)
        return result

    def _eta(self, coef: Floats, piece: slice, combine: np.ufunc = np.add) -> Floats:
        eta: Floats = np.dot(coef, self.rows.z[:, piece])
        if self.offset is not None:
            eta = combine(eta, self.offset[:, piece], out=eta if len(eta) >= len(self.offset) else None)
        return eta


def minimise(
    problem: Problem,
    start: Floats | None = None,
    *,
    tolerance: float = 1e-5,
    iterations: int = 100,
    stop_if_singular: bool = False,
) -> tuple[Floats, Ints]:
    """Return each replicate's coefficients and `Exit`.

    A replicate leaves the batch as soon as it is done, so its path does not depend on the others. It has converged
    when a step is shorter than `tolerance`, which leaves an error of about the square of that, or when the rate at
    which the steps shrink promises nearly as much.
    """
    batch, size = problem.totals.shape
    coef, exits = np.zeros((batch, size)), np.full(batch, Exit.UNFINISHED if size else Exit.CONVERGED)
    if size == 0:
        return coef, exits
    current = coef[:1] if start is None else start[None]
    active, previous, reach = np.arange(batch), np.zeros(batch), problem.rows.reach
    scale = problem.weights.sum(axis=1) + 1e-200
    flat = _FLAT * scale
    # The logit link curves most at η = 0, so a first step from there cannot overshoot.
    safe_start = start is None and problem.link == "logit" and problem.offset is None
    with np.errstate(over="ignore", invalid="ignore"):
        for iteration in range(iterations):
            score, hessian = problem.derivatives(current)
            step = _newton_step(hessian, score, scale)
            length = np.sqrt(np.vecdot(step, step))
            stopped = np.vecdot(step, score) < flat
            # The verdicts are worked out only once a replicate might get one.
            lengths = length.tolist()
            done, verdict = stopped, None
            if min(lengths) < 30 * tolerance or True in stopped.tolist() or (stop_if_singular and not iteration):
                promising = length**3 < 30 * tolerance**2 * previous**2
                converged = length < np.where(promising, 30 * tolerance, tolerance)
                done = converged | stopped
                verdict = np.where(converged | (length < 0.01 / reach), Exit.CONVERGED, Exit.FLAT)
                if stop_if_singular and not iteration:
                    singular = ~independent(hessian).all(axis=1)
                    verdict[singular], done[singular], step[singular], length[singular] = Exit.SINGULAR, True, 0, 0
            if (iteration or not safe_start) and max(lengths) > _SAFE_MOVE / reach:
                risky = (length > _SAFE_MOVE / reach).nonzero()[0]
                origin = current[risky if len(current) > 1 else 0 * risky]
                step[risky], unbounded = _shorten(problem.only(risky), origin, step[risky], scale[risky])
                if unbounded.any():
                    verdict = np.empty(len(step), dtype=np.intp) if verdict is None else verdict
                    verdict[risky[unbounded]], done[risky[unbounded]] = Exit.UNBOUNDED, True
            current, previous = current + step, length
            if verdict is not None:
                coef[active], exits[active] = current, np.where(done, verdict, Exit.UNFINISHED)
                going = (~done).nonzero()[0]
                if not going.size:
                    return coef, exits
                if going.size < active.size:
                    active, current, previous = active[going], current[going], previous[going]
                    problem, scale, flat = problem.only(going), scale[going], flat[going]
    coef[active] = current
    return coef, exits


def _newton_step(hessian: Floats, score: Floats, scale: Floats) -> Floats:
    """Solve with a ridge just above rounding error, so that a singular member cannot stop its block."""
    if len(score) == 1:
        entries = hessian.reshape(-1)
        diagonal = entries[:: score.size + 1]
        diagonal += _RIDGE * (scale.item() + sum(diagonal.tolist()))
        step: Floats = lapack.dgesv(entries.reshape(score.size, -1), score[0])[2][None]
        return step
    diagonal = np.einsum("bii->bi", hessian)
    diagonal += _RIDGE * (scale + diagonal.sum(axis=1))[:, None]
    return np.linalg.solve(hessian, score[:, :, None])[:, :, 0]


def _shorten(problem: Problem, coef: Floats, step: Floats, scale: Floats) -> tuple[Floats, Mask]:
    """Halve each step until it is safe or F falls; also tell where F has no minimum."""
    move = np.abs(np.dot(step, problem.rows.z)).max(axis=1)
    unbounded = problem.unbounded(coef + step)
    pending = ((move > _SAFE_MOVE) & ~unbounded).nonzero()[0]
    if pending.size:
        ceiling = np.zeros(len(coef))
        ceiling[pending] = problem.only(pending).objective(coef[pending]) + 1e-13 * scale[pending]
        while pending.size:
            fell = problem.only(pending).objective(coef[pending] + step[pending]) <= ceiling[pending]
            pending = pending[~fell]
            step[pending] /= 2
            move[pending] /= 2
            pending = pending[(move[pending] > _SAFE_MOVE) & np.isfinite(move[pending])]
    return step, unbounded
