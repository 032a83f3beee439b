"""Estimates with their uncertainty, and the intervals and bands that follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from .._engine.arrays import Floats, expit

Scale = Literal["identity", "log", "logit"]

_BAND_DRAWS = 100_000

# A scale's link, its derivative and its inverse.
_SCALES: dict[str, tuple[Callable[[Floats], Floats], ...]] = {
    "identity": (lambda x: x, np.ones_like, lambda x: x),
    "log": (np.log, lambda x: 1 / x, np.exp),
    "logit": (lambda x: np.log(x / (1 - x)), lambda x: 1 / (x * (1 - x)), expit),
}


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals; got {alpha!r}.")


@dataclass(frozen=True, eq=False)
class Quantities:
    """Several estimates. They have bootstrap `draws`, or else a `root` whose product with itself is their covariance.

    Wald intervals are formed on `scale`, and so respect its bounds.
    """

    estimate: Floats
    root: Floats  # (quantities, any number)
    draws: Floats | None = None  # (replicates, quantities)
    scale: Scale = "identity"

    @property
    def cov(self) -> Floats:
        if self.draws is None:
            return self.root @ self.root.T
        if len(self.draws) < 2:
            return np.full((self.estimate.size,) * 2, np.nan)
        return np.atleast_2d(np.cov(self.draws, rowvar=False))

    @property
    def std_err(self) -> Floats:
        if self.draws is None:
            return np.sqrt(np.einsum("ij,ij->i", self.root, self.root))
        return self.draws.std(axis=0, ddof=1) if len(self.draws) > 1 else np.full(self.estimate.size, np.nan)

    def mapped(self, function: Callable[[Floats], Floats], jacobian: Floats, scale: Scale = "identity") -> "Quantities":
        """Apply a function of the last axis to each replicate, or by the delta method."""
        draws = None if self.draws is None else function(self.draws)
        return Quantities(function(self.estimate), jacobian @ self.root, draws, scale)

    def linear(self, matrix: Floats) -> "Quantities":
        return self.mapped(lambda values: values @ matrix.T, matrix, "identity")

    def part(self, which: slice) -> "Quantities":
        draws = None if self.draws is None else self.draws[:, which]
        return Quantities(self.estimate[which], self.root[which], draws, self.scale)

    def interval(self, alpha: float, simultaneous: bool = False) -> Floats:
        """Return (quantities, 2) limits: pointwise, or a band that covers all the quantities at once."""
        check_alpha(alpha)
        if self.draws is not None:
            if len(self.draws) < 2:
                return np.full((self.estimate.size, 2), np.nan)
            tail = min(_band_tail(self.draws, alpha), alpha / 2) if simultaneous else alpha / 2
            return np.quantile(self.draws, [tail, 1 - tail], axis=0).T
        critical = float(ndtri(1 - alpha / 2))
        if simultaneous:
            critical = max(critical, _band_critical_value(self.root, alpha))
        link, slope, inverse = _SCALES[self.scale]
        estimate = np.clip(self.estimate, 1e-300, 1 - 1e-16) if self.scale == "logit" else self.estimate
        reach = critical * self.std_err * slope(estimate)
        with np.errstate(over="ignore"):
            return np.column_stack([inverse(link(estimate) - reach), inverse(link(estimate) + reach)])


def _band_tail(draws: Floats, alpha: float) -> float:
    """Find the pointwise tail at which all but alpha of the replicates stay inside the band at every visit."""
    moving = draws[:, np.ptp(draws, axis=0) > 1e-12 * np.abs(draws).max(axis=0)]
    if not moving.size:
        return alpha / 2
    ranks = moving.argsort(axis=0).argsort(axis=0) / (len(draws) - 1)
    return float(np.quantile(np.minimum(ranks, 1 - ranks).min(axis=1), alpha))


def _band_critical_value(root: Floats, alpha: float) -> float:
    """Return the 1 − alpha quantile of max |Z|, from seeded draws with the estimates' correlations."""
    lengths = np.linalg.norm(root, axis=1)
    moving = lengths > 1e-12 * np.nan_to_num(lengths).max()
    if not moving.any():
        return 0.0
    directions, sizes, _ = np.linalg.svd(root[moving] / lengths[moving, None], full_matrices=False)
    if (rank := int((sizes > 1e-8).sum())) == 1:
        return 0.0
    normal = np.random.default_rng(0).standard_normal((rank, _BAND_DRAWS))
    return float(np.quantile(np.abs((directions * sizes)[:, :rank] @ normal).max(axis=0), 1 - alpha))
