"""The influence curve of the MSM's coefficients, for a single replicate.

D_i = M⁻¹ [ Σ_steps weight (Q⁺ before − Q⁺ after) x + Σ_{a,t} h (Q* − m) x ],  M = (1/n) Σ f h (dm/dη) x xᵀ
"""

from collections.abc import Iterator

import numpy as np

from .arrays import Floats, Ints, take
from .basis import Basis, compress
from .msm import Cell, mean_and_slope
from .plan import Msm
from .sequential import Update


class Influence:
    """Adds up the bracket of D_i, on the outcome's scale, while the estimator runs."""

    def __init__(self, msm: Msm) -> None:
        self.msm = msm
        self.score = np.zeros((msm.rows.shape[2], msm.profile.size))
        self._span = msm.outcome_range[1] - msm.outcome_range[0]

    def add_step(self, update: Update) -> None:
        rows = update.step.targeted[update.strategy]
        residual = self._span * update.weight[0] * (take(update.before, rows)[0] - take(update.after, rows)[0])
        index = rows.nonzero()[0]
        for out, column in zip(self.score, self.msm.design(update.strategy, update.run, rows), strict=True):
            out[index] += column * residual

    def add_cells(self, cells: Iterator[Cell], coef: Floats) -> None:
        msm = self.msm
        for cell in cells:
            x = msm.rows[cell.strategy, cell.run]
            fitted = msm.per_patient(mean_and_slope(msm.link, coef @ x)[0])
            residual = cell.weight[0] * (msm.outcome_range[0] + self._span * cell.response[0] - fitted)
            self.score += msm.per_patient(x) * residual


def information_root(msm: Msm, cells: Iterator[Cell], coef: Floats, frequency: Floats) -> Floats:
    """Return A with M = A Aᵀ; inverting M through A does not square its condition number."""
    blocks = []
    for cell in cells:
        x = msm.rows[cell.strategy, cell.run]
        mass = np.bincount(msm.profile, frequency * cell.weight[0], minlength=x.shape[1])
        blocks.append(x * np.sqrt(mass * mean_and_slope(msm.link, coef @ x)[1] / frequency.sum()))
    return np.hstack(blocks)


def solve_information(root: Floats, score: Floats) -> Floats:
    """Return M⁻¹ score, missing for a coefficient that M does not determine."""
    basis = Basis.of(root)
    result: Floats = basis.transform.T @ (basis.transform @ score) / root.shape[1]
    result[~basis.kept] = np.nan
    return result


def cluster_sums(values: Floats, cluster: Ints | None) -> Floats:
    """Add up each row within clusters."""
    return values if cluster is None else np.array([np.bincount(cluster, row) for row in values])


def covariance_root(curve: Floats, frequency: Floats, cluster: Ints | None) -> Floats:
    """Return A with A Aᵀ = G / (G − 1) · Σ D_g D_gᵀ / n², where D_g = Σ f_i D_i over each of the G clusters."""
    sums = cluster_sums(curve * frequency, cluster)
    groups = int(np.count_nonzero(cluster_sums(frequency[None], cluster)))
    return compress(sums) * np.sqrt(groups / max(groups - 1, 1)) / frequency.sum()
