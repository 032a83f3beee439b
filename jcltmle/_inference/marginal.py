"""Mean outcomes and effects by visit, averaged over the cohort's baseline values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from .._engine.arrays import Floats, Ints
from .._engine.working_model import CellRows, mean_and_slope
from .._exceptions import DataError, DataWarning, FormulaError, choose, listed, warn
from .._formulas.visits import STRATEGY
from .._study.fitting import Fitted
from .bootstrap import Replicates
from .intervals import Quantities

By = str | Sequence[str] | None
Scale = Literal["difference", "ratio", "odds_ratio"]

ESTIMATE_COLUMNS = ["estimate", "std_err", "ci_low", "ci_high"]

_MOST_GROUPS = 200
_CONTRASTS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    # Each effect is a difference on some scale; these are the scale's link and its derivative.
    "difference": (lambda m: m, np.ones_like),
    "ratio": (np.log, lambda m: 1 / m),
    "odds_ratio": (lambda m: np.log(m / (1 - m)), lambda m: 1 / (m * (1 - m))),
}


def by_columns(by: By) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(by)


def of_profiles(design: CellRows, profiles: Ints) -> CellRows:
    if design.shapes is None:
        return CellRows(design.loading[:, :, profiles])
    return CellRows(design.loading, design.shapes[:, profiles])


def _root_of(cov: Floats) -> Floats:
    """Return A with A Aᵀ = cov, as accurately for its small variances as for its large."""
    if np.isnan(cov).any():
        return np.full((len(cov), 1), np.nan)
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))


class Marginals:
    """ψ(a, t) = Σ π(v) m(a, t, v), with π the distribution of baseline values in a group of the cohort.

    π is an estimate too, and its sampling error is part of the standard errors.
    """

    def __init__(self, fitted: Fitted, coefficients: Quantities, replicates: Replicates | None) -> None:
        self.fitted, self.coefficients, self.replicates = fitted, coefficients, replicates
        self.study, self.msm = fitted.study, fitted.plan.msm

    def means(self, by: list[str], alpha: float, simultaneous: bool) -> pd.DataFrame:
        curves = [
            ({STRATEGY: name, **keys}, means.part(self._visits_of(strategy)))
            for keys, means in self._groups(by)
            for strategy, name in enumerate(self.study.names)
        ]
        return self._table(curves, alpha, simultaneous)

    def effects(self, by: list[str], scale: str, alpha: float, simultaneous: bool) -> pd.DataFrame:
        choose("scale", scale, tuple(_CONTRASTS))
        *others, reference = self.study.names
        if not others:
            raise ValueError("Effects compare strategies, and this model has only one. Use means().")
        curves = [
            ({"contrast": f"{name} vs {reference}", **keys}, self._contrast(means, strategy, scale))
            for keys, means in self._groups(by)
            for strategy, name in enumerate(others)
        ]
        table = self._table(curves, alpha, simultaneous)
        if (undefined := table["estimate"].isna()).any():
            visits = listed(table.iloc[:, 0][undefined].unique())
            warn(
                f"A risk is estimated as 0 or 1 at visit {visits}, so its {scale} is undefined and shown as missing. "
                'Use scale="difference" there.',
                DataWarning,
            )
        return table

    def _visits_of(self, strategy: int) -> slice:
        visits = len(self.fitted.plan.runs)
        return slice(strategy * visits, (strategy + 1) * visits)

    def _contrast(self, means: Quantities, strategy: int, scale: str) -> Quantities:
        identity = np.eye(means.estimate.size)
        difference = identity[self._visits_of(strategy)] - identity[self._visits_of(len(self.study.names) - 1)]
        if scale == "difference":
            return means.linear(difference)
        upper = 1 if scale == "odds_ratio" else np.inf
        values = means.estimate if means.draws is None else np.vstack([means.estimate, means.draws])
        if (outside := (values <= 0) | (values >= upper)).any():
            raise DataError(
                f"scale={scale!r} needs means {'between 0 and 1' if upper == 1 else 'above 0'}, but the fit or a "
                f'replicate has {values[outside][0]:.4g}. Use scale="difference".'
            )
        link, slope = _CONTRASTS[scale]
        # A risk of 0 is fitted as some tiny number, whose ratio to anything is an artefact.
        extreme = (np.minimum(means.estimate, upper - means.estimate) < 1e-8) & (
            self.study.settings.family != "gaussian"
        )
        defined = np.where(np.abs(difference) @ extreme, np.nan, 1)
        jacobian = (defined * np.exp(difference @ link(means.estimate)))[:, None] * difference * slope(means.estimate)
        return means.mapped(lambda m: defined * np.exp(link(m) @ difference.T), jacobian, "log")

    def _groups(self, by: list[str]) -> Iterator[tuple[dict[str, Any], Quantities]]:
        if always_there := {STRATEGY, self.study.panel.roles.time} & set(by):
            raise ValueError(f"The table already has one row per {always_there.pop()}. Leave it out of by.")
        profiles = self.study.msm.profile_frame()
        columns = [name if name in profiles else f"first({name})" for name in by]
        if unknown := [name for name, column in zip(by, columns, strict=True) if column not in profiles]:
            known = listed(map(repr, profiles.columns)) or "none"
            raise FormulaError(
                f"by={unknown[0]!r} is not one of the MSM's baseline columns ({known}). Add it to the MSM."
            )
        if not by:
            yield {}, self._average(np.arange(len(profiles)))
            return
        groups = profiles.groupby(columns, observed=True)
        if groups.ngroups > _MOST_GROUPS:
            raise ValueError(f"by={by} makes {groups.ngroups:,} groups. Use get_prediction() at chosen values instead.")
        for values, members in groups:
            yield dict(zip(by, values, strict=True)), self._average(members.index.to_numpy())

    def _average(self, profiles: Ints) -> Quantities:
        msm, study, beta = self.msm, self.study, self.coefficients
        x = of_profiles(msm.design, profiles)
        mass = np.bincount(msm.profile, study.frequency)[profiles]
        share = mass / mass.sum() if profiles.size > 1 else np.ones(1)
        mean, slope = mean_and_slope(msm.link, x.times(beta.estimate))
        estimate, gradient = mean @ share, x.weighted_sums(slope * share)
        draws = None
        if self.replicates is not None:
            each = map(partial(self._replicate, x, profiles), np.flatnonzero(self.replicates.usable))
            draws = np.reshape(list(each), (-1, estimate.size))
        means = beta.derived(estimate, gradient, draws, msm.link)
        if draws is not None or profiles.size == 1 or self.fitted.estimate.influence is None:
            return means
        # ψ's influence curve is gradient · D_i + (m(v_i) − ψ) / P(group), whose covariance needs only sums by profile.
        with_curve, members = self._profile_moments
        deviation = (mean - estimate[:, None]) * study.frequency.sum() / mass.sum()
        cross = gradient @ with_curve[:, profiles] @ deviation.T
        own = deviation @ (members[:, profiles].T @ (members[:, profiles] @ deviation.T))
        return replace(means, root=_root_of(means.root @ means.root.T + cross + cross.T + own))

    @cached_property
    def _profile_moments(self) -> tuple[Floats, Any]:
        """The covariances of the profiles' shares with the coefficients, and a root of their own, before centring."""
        study, curve, patients = self.study, self.fitted.estimate.influence, np.arange(self.msm.profile.size)
        assert curve is not None
        unit = patients if study.cluster is None else study.cluster
        units = self.fitted.units
        scaled = study.frequency * np.sqrt(units / max(units - 1, 1)) / study.frequency.sum()
        by_unit = sparse.csr_array((scaled, (unit, patients)))
        members = sparse.csc_array((scaled, (unit, self.msm.profile)))
        return np.array([members.T @ (by_unit @ row) for row in curve]), members

    def _replicate(self, x: CellRows, profiles: Ints, replicate: int) -> Floats:
        assert self.replicates is not None
        mean = mean_and_slope(self.msm.link, x.times(self.replicates.coef[replicate]))[0]
        if profiles.size == 1:
            return mean[:, 0]
        frequency = self.replicates.resampler.block(range(replicate, replicate + 1))[0]
        mass = np.bincount(self.msm.profile, frequency)[profiles]
        if not mass.any():
            mass = np.bincount(self.msm.profile, self.study.frequency)[profiles]
        result: Floats = mean @ mass / mass.sum()
        return result

    def _table(self, curves: list[tuple[dict[str, Any], Quantities]], alpha: float, simultaneous: bool) -> pd.DataFrame:
        panel = self.study.panel
        visits = [panel.visits[run.visit] for run in self.fitted.plan.runs]
        rows = [
            (visit, *keys.values(), estimate, std_err, *limits)
            for keys, curve in curves
            for visit, estimate, std_err, limits in zip(
                visits, curve.estimate, curve.std_err, curve.interval(alpha, simultaneous), strict=True
            )
        ]
        return pd.DataFrame(rows, columns=[panel.roles.time, *curves[0][0], *ESTIMATE_COLUMNS])
