"""Read the outcome for its family, and scale it to [0, 1]."""

from typing import Any

import numpy as np

from .._engine.arrays import Floats
from .._exceptions import DataError
from .._panel.columns import yes_or_no
from .._panel.follow_up import FollowUp, running
from .._panel.panel import Panel


def read_outcome(panel: Panel, family: str) -> None:
    roles = panel.roles
    levels = panel.kind(roles.outcome).levels
    if family != "gaussian" or (levels and all(yes_or_no(level) is not None for level in levels)):
        other = "give a competing event its own column, competing=" if family == "survival" else 'use family="gaussian"'
        panel.require_binary(roles.outcome, "The outcome", f"Recode it, or {other}.")
    else:
        panel.require_numbers(roles.outcome, "The outcome")
    if roles.competing is not None:
        panel.require_binary(roles.competing, "The competing event")
        # Either event rules the other out, so a blank beside it is no missing value.
        for name, rival in ((roles.outcome, roles.competing), (roles.competing, roles.outcome)):
            panel.grid(name)[np.isnan(panel.grid(name)) & (panel.grid(rival) == 1)] = 0


def scaled_outcomes(
    panel: Panel, follow_up: FollowUp, family: str, link: str, outcome_range: Any
) -> tuple[list[Floats], tuple[float, float]]:
    """Return the outcome by visit, and the bounds that map it to [0, 1]."""
    name = panel.roles.outcome
    values, at_risk = panel.trial(name), follow_up.at_risk
    low, high = float(values.min(where=at_risk, initial=np.inf)), float(values.max(where=at_risk, initial=-np.inf))
    if low == high:
        raise DataError(
            f"The outcome {name!r} is constant: it is {low:g} for every patient at every visit from "
            f"{panel.label(0)} on. There is no effect to estimate; check the column."
        )
    if outcome_range is not None:
        low, high = _checked_range(outcome_range, family)
        if (outside := at_risk & ((values < low) | (values > high))).any():
            raise DataError(
                f"The outcome {name!r} lies outside outcome_range=({low:g}, {high:g}) {panel.where(outside)}. Widen "
                "the range, or mend the values."
            )
    if link == "logit" and (low < 0 or high > 1):
        raise DataError(
            f'link="logit" needs an outcome between 0 and 1, but {name!r} runs from {low:g} to {high:g}. Rescale it, '
            'or use link="identity".'
        )
    if family == "survival":
        return list(running(np.logical_or, follow_up.event) * 1.0), (low, high)
    return [np.where(rows, (row - low) / (high - low), 0) for row, rows in zip(values, at_risk, strict=True)], (
        low,
        high,
    )


def _checked_range(outcome_range: Any, family: str) -> tuple[float, float]:
    try:
        low, high = map(float, outcome_range)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"outcome_range must be two finite numbers (low, high); got {outcome_range!r}.")
    if family != "gaussian" and (low, high) != (0, 1):
        raise ValueError(f"A {family} outcome is not scaled. Leave out outcome_range.")
    return low, high
