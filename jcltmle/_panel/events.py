"""Notice events that are not dated to their visit, or that missing="censor" throws away."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._engine.arrays import Mask
from .._exceptions import DataError, counted
from .panel import Panel

_TOO_MANY_FOR_CHANCE = 5  # patients whose events all fall on their first rows


def check_dated(panel: Panel, name: str, covariates: Iterable[Any]) -> None:
    """A patient's final status, repeated on each row as a merge leaves it, would be an event at the first visit."""
    start = 0 if (panel.grid(name)[: panel.history] == 1).any() else panel.history
    window = slice(start, panel.history + panel.length)
    one, zero = panel.grid(name)[window] == 1, panel.grid(name)[window] == 0
    if not zero.any() or (one.any(axis=0) & zero.any(axis=0)).any():
        return
    treated = ~np.isnan(panel.grid(panel.roles.treatment)[window])
    later = one[1:] & one[:-1] & treated[1:]
    repeated = later.any(axis=0)
    steps = (np.diff(panel.grid(column)[window], axis=0) for column in covariates)
    # Rows that merely carry an event on are frozen, and run to the end.
    lives_on = (repeated & ~one[-1]).any() or any((later & (np.abs(step) > 0)).any() for step in steps)
    many = repeated.sum() >= _TOO_MANY_FOR_CHANCE
    if not repeated.any() or not (lives_on or many):
        return
    message = (
        f"{name!r} looks like a patient's final status, repeated on every row: it is 1 from the first row on for "
        f"{panel.who(repeated)} with later visits, and never turns from 0 to 1. Put the 1 on the last row, or the "
        "visit of the event, and 0 before it. If these events did occur at the first visit, end the rows there."
    )
    if (lives_on and many) or name == panel.roles.dropout:
        raise DataError(message)
    panel.cautions.append(message)


def note_discarded(panel: Panel, event: Mask, reached: Mask, at_risk: Mask, survival: bool) -> None:
    """Count the events outside `at_risk`. `reached` marks the visits that have an outcome and follow a kept one."""
    discarded = event & ~at_risk
    if not discarded.any():
        return
    rows = [reached & event, reached & ~event]
    sizes = [max(int(each.sum()), 1) for each in rows]
    lost = [int((each & ~at_risk).sum()) for each in rows]
    with_event, without, pooled = lost[0] / sizes[0], lost[1] / sizes[1], sum(lost) / sum(sizes)
    # The two-sample test of proportions, at |z| > 3.
    selective = (with_event - without) ** 2 > 9 * pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1])
    if not (survival or selective):
        return
    verdict = (
        f"so the risks are biased. It lost {with_event:.1%} of the visits with an event, against {without:.1%} of the "
        "others. Fill in the missing values, for example with each patient's last recorded ones."
        if selective
        else f"{lost[0]:,} of them at the visit with the gap and the rest later. The risks are biased if a value is "
        "missing because of the event; if so, fill it in, for example with the patient's last recorded one."
    )
    competing = " (competing ones included)" if panel.roles.competing is not None else ""
    panel.cautions.append(
        f'missing="censor" discarded {int(discarded.sum()):,} of {counted(int(event.sum()), "event")}{competing}, '
        + verdict
    )
