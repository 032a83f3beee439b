"""Mean outcomes and effects by visit, averaged over the cohort's baseline values."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Ints
from .._engine.influence import covariance_root
from .._engine.working_model import mean_and_slope
from .._exceptions import DataError, DataWarning, FormulaError, choose, listed, warn
from .._formulas.visits import STRATEGY
from .._study.fitting import Fitted
from .bootstrap import Replicates
from .intervals import Quantities, Scale

ESTIMATE_COLUMNS = ["estimate", "std_err", "ci_low", "ci_high"]

_MOST_GROUPS = 200
_CONTRASTS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    # Each effect is a difference on some scale; these are the scale's link and its derivative.
    "difference": (lambda m: m, np.ones_like),
    "ratio": (np.log, lambda m: 1 / m),
    "odds_ratio": (lambda m: np.log(m / (1 - m)), lambda m: 1 / (m * (1 - m))),
}


def by_columns(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(by)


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
        visits = self.study.panel.length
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
                f'bootstrap replicate has {values[outside][0]:.4g}. Use scale="difference".'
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
        x = msm.rows[..., profiles].reshape(-1, beta.estimate.size, profiles.size)
        mass = np.bincount(msm.profile, study.frequency)[profiles]
        share = mass / mass.sum() if profiles.size > 1 else np.ones(1)
        mean, slope = mean_and_slope(msm.link, beta.estimate @ x)
        estimate, gradient = mean @ share, np.einsum("qpk,qk->qp", x, slope * share)
        scale: Scale = "logit" if msm.link == "logit" else "identity"
        root, curve = gradient @ beta.root, self.fitted.estimate.influence
        if self.replicates is not None:
            draws = list(map(partial(self._replicate, x, profiles), np.flatnonzero(self.replicates.succeeded)))
            return Quantities(estimate, root, np.reshape(draws, (-1, estimate.size)), scale)
        if profiles.size > 1 and curve is not None:
            deviation = np.zeros((estimate.size, msm.rows.shape[-1]))
            deviation[:, profiles] = (mean - estimate[:, None]) * study.frequency.sum() / mass.sum()
            root = covariance_root(gradient @ curve + msm.per_patient(deviation), study.frequency, study.cluster)
        return Quantities(estimate, root, None, scale)

    def _replicate(self, x: Floats, profiles: Ints, replicate: int) -> Floats:
        assert self.replicates is not None
        mean = mean_and_slope(self.msm.link, self.replicates.coef[replicate] @ x)[0]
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
        rows = [
            (visit, *keys.values(), estimate, std_err, *limits)
            for keys, curve in curves
            for visit, estimate, std_err, limits in zip(
                panel.visits, curve.estimate, curve.std_err, curve.interval(alpha, simultaneous), strict=True
            )
        ]
        return pd.DataFrame(rows, columns=[panel.roles.time, *curves[0][0], *ESTIMATE_COLUMNS])
