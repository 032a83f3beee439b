"""Decide who is at risk at each visit, and refuse or censor where the rows do not allow it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.arrays import Mask
from .._exceptions import DataError
from .events import check_dated, note_discarded
from .panel import Panel

_OR_CENSOR = 'or pass missing="censor" to'


class Need(NamedTuple):
    """A value that must exist for every patient at risk at a trial visit."""

    column: Any
    source: int  # the visit at which it was recorded
    visit: int
    purpose: str
    event_free_only: bool = False
    patients: Mask | None = None  # if it is needed only for some


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Masks of trial visits by patients."""

    at_risk: Mask  # R_t
    event: Mask  # a survival event at this visit
    event_free: Mask  # at risk, and with no event of either kind at this visit

    def drops_out(self, visit: int) -> Mask:
        if visit + 1 == len(self.at_risk):
            return np.zeros_like(self.at_risk[0])
        result: Mask = self.event_free[visit] & ~self.at_risk[visit + 1]
        return result


class _Gap(NamedTuple):
    cells: Mask
    reason: str
    column: Any
    message: str


def running(combine: np.ufunc, cells: Mask) -> Mask:
    """Accumulate over visits, a row at a time, which is far quicker than ufunc.accumulate along a short axis."""
    result = cells.copy()
    for visit in range(1, len(result)):
        combine(result[visit - 1], result[visit], out=result[visit])
    return result


def _after(cells: Mask) -> Mask:
    """Mark the visits that follow a marked one."""
    return running(np.logical_or, np.vstack([np.zeros_like(cells[:1]), cells[:-1]]))


def trace_follow_up(
    panel: Panel, needs: Iterable[Need], *, survival: bool, has_censoring: bool, censor_missing: bool
) -> tuple[Panel, FollowUp, pd.DataFrame]:
    """Return the patients to analyse, their follow-up, and those whom `missing="censor"` cut short or left out."""
    roles, needs = panel.roles, list(needs)
    has_data = ~np.isnan(panel.trial(roles.treatment)) | ~np.isnan(panel.trial(roles.outcome))
    covariates = {need.column for need in needs}
    for name in (roles.outcome, roles.competing) if survival else ():
        if name is not None:
            check_dated(panel, name, covariates)
    event, ends = _events(panel) if survival else (np.zeros_like(has_data),) * 2
    alive = ~_after(ends)
    expected = alive & ~_after_dropout_flag(panel, has_data & alive)
    seen = (has_data | _partly_filled(panel, has_data, needs)) & expected
    unbroken = running(np.logical_and, seen)

    if censor_missing and survival:
        needs = _whatever_the_outcome(panel, needs, unbroken, ends)
    gaps = [*_absences(panel, seen, unbroken, expected), *_missing_values(panel, needs, unbroken, ends)]
    if not censor_missing:
        gaps += _missing_flags(panel, unbroken & ~ends)
    if gaps and not censor_missing:
        seen_later = _after(seen[::-1])[::-1]
        lost = (unbroken & ~ends & ~seen_later)[:-1]
        unmodelled = [_no_censoring_formula(panel, lost)] if lost.any() and not has_censoring else []
        raise DataError(_all_problems([gap.message for gap in gaps] + unmodelled))

    usable = unbroken.copy()
    for gap in gaps:
        usable &= ~gap.cells
    at_risk = running(np.logical_and, usable)
    exclusions = _exclusions(panel, gaps, at_risk)
    if gaps and (survival or roles.outcome in panel.words):
        outcome = panel.trial(roles.outcome)
        reached = alive & ~np.isnan(outcome) & ~_after(~at_risk)
        note_discarded(panel, ends & alive if survival else outcome == 1, reached, at_risk, survival)
    if not (kept := at_risk[0]).all():
        if not kept.any():
            raise DataError(f"No patient has a usable baseline. {_all_problems([gap.message for gap in gaps])}")
        panel, at_risk, event, ends = panel.only(kept), *(cells[:, kept] for cells in (at_risk, event, ends))
    follow_up = FollowUp(at_risk, event & at_risk, at_risk & ~ends)
    if not has_censoring and (lost := np.array([follow_up.drops_out(t) for t in range(panel.length)])).any():
        raise DataError(_no_censoring_formula(panel, lost))
    return panel, follow_up, exclusions


def _no_censoring_formula(panel: Panel, lost: Mask) -> str:
    return (
        f"Follow-up ends early {panel.where(lost)}, but there is no censoring formula. Model the drop-out with "
        'censoring="~ <its predictors>", or with censoring="~ 1" if it is completely at random.'
    )


def _events(panel: Panel) -> tuple[Mask, Mask]:
    roles = panel.roles
    names = [roles.outcome] if roles.competing is None else [roles.outcome, roles.competing]
    for name in names:
        if (early := panel.grid(name)[: panel.history] == 1).any():
            raise DataError(
                f"{name!r} is 1 before baseline, {panel.where(early, -panel.history)}. Patients must enter the trial "
                "event-free: remove them."
            )
    event = panel.trial(roles.outcome) == 1
    rival = panel.trial(names[-1]) == 1 if roles.competing is not None else np.zeros_like(event)
    if (undone := _after(event) & (panel.trial(roles.outcome) == 0)).any():
        raise DataError(
            f"The survival outcome {roles.outcome!r} returns from 1 to 0 {panel.where(undone)}. End the rows at the "
            'event or keep it at 1; for an outcome that can recur, use family="binomial".'
        )
    if (both := event & ~_after(event) & (rival | _after(rival))).any():
        raise DataError(
            f"{roles.outcome!r} occurs with or after the competing event {roles.competing!r} {panel.where(both)}. "
            "Record only the event that came first."
        )
    return event, event | rival


def _after_dropout_flag(panel: Panel, has_data: Mask) -> Mask:
    name = panel.roles.dropout
    if name is None:
        return np.zeros_like(has_data)
    gone = _after(panel.grid(name) == 1)[panel.history : panel.history + panel.length]
    if (returned := gone & has_data).any():
        check_dated(panel, name, [panel.roles.treatment, panel.roles.outcome])
        raise DataError(
            f"There are more data after the drop-out flag {name!r} was 1, {panel.where(returned)}. The flag must be 1 "
            "only at a patient's last visit: mend it, or remove the later rows."
        )
    return gone


def _partly_filled(panel: Panel, has_data: Mask, needs: list[Need]) -> Mask:
    """Find rows that lack the treatment and the outcome, but hold new measurements and so are not mere padding."""
    found = np.zeros_like(has_data)
    candidates = (panel.layout.row_of[panel.history : panel.history + panel.length] >= 0) & ~has_data
    if candidates.any():
        for name in {need.column for need in needs} - {panel.roles.dropout}:
            values = panel.trial(name)
            found[1:] |= (candidates & ~np.isnan(values))[1:] & (values[1:] != values[:-1])
        found[0] = candidates[0]
    return found


def _absences(panel: Panel, seen: Mask, unbroken: Mask, expected: Mask) -> Iterator[_Gap]:
    if (late := ~seen[0]).any():
        cells = np.zeros_like(seen)
        cells[0] = late
        yield _Gap(
            cells,
            "not seen at baseline",
            None,
            f"Late entry: there is no row at baseline, visit {panel.label(0)}, for {panel.who(late)}. Remove these "
            f"patients, choose another baseline=, {_OR_CENSOR} leave them out.",
        )
    first_absence = np.vstack([np.zeros_like(seen[:1]), unbroken[:-1] & ~seen[1:]]) & expected
    skipped = first_absence & _after(seen[::-1])[::-1]
    if skipped.any():
        yield _Gap(
            skipped,
            "skipped visit",
            None,
            f"Skipped visits: there are later data but none {panel.where(skipped)}. Impute the visit, {_OR_CENSOR} "
            "end follow-up before it.",
        )
    name = panel.roles.dropout
    if name is not None and (unflagged := first_absence & ~skipped).any():
        yield _Gap(
            unflagged,
            "rows end without a drop-out flag",
            name,
            f"Rows end early although the drop-out flag {name!r} is not 1: there are no data {panel.where(unflagged)}."
            f' Set it to 1 at the last visit seen, or leave it out (censoring="~ ...") to read drop-out from the rows.',
        )


def _whatever_the_outcome(panel: Panel, needs: list[Need], at_risk: Mask, ends: Mask) -> list[Need]:
    """Drop-out's predictors are read only for the event-free, but cutting only their visits would inflate the risk.

    So a gap costs the visit with an event too, unless the column has gaps only at events, or is never recorded there.
    """
    selective = set()
    for name in dict.fromkeys(need.column for need in needs if need.event_free_only):
        blank, wanted = np.zeros_like(at_risk), np.zeros_like(at_risk)
        for need in needs:
            if need.column == name and need.event_free_only:
                wanted[need.visit] = at_risk[need.visit]
                blank[need.visit] |= np.isnan(panel.at(name, need.source)) & at_risk[need.visit]
        if not (blank & ~ends).any():
            continue
        if (wanted & ends & ~blank).any() or not (wanted & ends).any():
            selective.add(name)
        else:
            panel.cautions.append(
                f"{name!r} is recorded at no event, and is also missing without one {panel.where(blank & ~ends)}. "
                'missing="censor" discards those visits, which inflates the risks. Fill these values in.'
            )
    return [need._replace(event_free_only=False) if need.column in selective else need for need in needs]


def _missing_values(panel: Panel, needs: list[Need], at_risk: Mask, ends: Mask) -> Iterator[_Gap]:
    by_column: dict[Any, list[Need]] = {}
    for need in needs:
        by_column.setdefault(need.column, []).append(need)
    for name, wanted in by_column.items():
        grid = panel.grid(name)
        invalid = ~np.isfinite(grid)
        if not invalid.any():
            continue
        recorded, blocked, purposes = np.zeros_like(invalid), np.zeros_like(at_risk), []
        for need in wanted:
            bad = invalid[panel.history + need.source] & at_risk[need.visit]
            if need.event_free_only:
                bad &= ~ends[need.visit]
            if need.patients is not None:
                bad &= need.patients
            if bad.any():
                recorded[panel.history + need.source] |= bad
                blocked[need.visit] |= bad
                purposes.append(need.purpose)
        if (infinite := recorded & np.isinf(grid)).any():
            raise DataError(
                f"{name!r} is infinite {panel.where(infinite, -panel.history)}, and {purposes[0]} needs it. Mend "
                "these values, or set them to missing."
            )
        if purposes:
            only_first = not recorded[: panel.history + 1].any() and invalid[panel.history + 1 :].all()
            way_out = f"Write first({name}) for its baseline value" if only_first else "Impute it"
            if absent := int((recorded & (panel.layout.row_of < 0)).any(axis=0).sum()):
                way_out = f"For {absent:,} of them the whole row is absent. {way_out}"
            action = "end follow-up before it" + (", which at baseline leaves them out" if blocked[0].any() else "")
            yield _Gap(
                blocked,
                "missing value",
                name,
                f"{name!r} is missing {panel.where(recorded, -panel.history)}, and {purposes[0]} needs it. {way_out}, "
                f"{_OR_CENSOR} {action}.",
            )


def _missing_flags(panel: Panel, event_free: Mask) -> Iterator[_Gap]:
    name = panel.roles.dropout
    if name is not None and (blank := np.isnan(panel.trial(name)[:-1]) & event_free[:-1]).any():
        yield _Gap(
            blank,
            "missing value",
            name,
            f"The drop-out flag {name!r} is missing {panel.where(blank)}. Fill it in, or leave it out "
            '(censoring="~ ...") to read drop-out from the rows.',
        )


def _all_problems(messages: list[str]) -> str:
    if len(messages) == 1:
        return messages[0]
    return f"The data have {len(messages)} problems:" + "".join(f"\n- {message}" for message in messages)


def _exclusions(panel: Panel, gaps: list[_Gap], at_risk: Mask) -> pd.DataFrame:
    """Give each affected patient the first reason that applies at the visit where follow-up broke off."""
    cause, stop = np.full(panel.patients, -1), at_risk.sum(axis=0) if gaps else np.zeros(0, dtype=np.intp)
    cut = np.flatnonzero(stop < panel.length)
    for position, gap in reversed(list(enumerate(gaps))):
        cause[cut[gap.cells[stop[cut], cut]]] = position
    affected = np.flatnonzero(cause >= 0)
    return pd.DataFrame(
        {
            panel.roles.id: panel.ids[affected],
            panel.roles.time: [panel.label(visit) for visit in stop[affected]],
            "action": ["censored" if visit else "left out" for visit in stop[affected]],
            "reason": [gaps[position].reason for position in cause[affected]],
            "column": [gaps[position].column for position in cause[affected]],
        }
    )
