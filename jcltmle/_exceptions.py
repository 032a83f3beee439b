"""The package's errors and warnings."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable

import numpy as np


class DataError(ValueError):
    """The data cannot be analysed as they stand."""


class FormulaError(ValueError):
    """A formula or a strategy is invalid, or reads something that it must not."""


class CalibrationError(DataError):
    """No weights meet the restrictions, and ``on_infeasible="raise"``."""


class LTMLEWarning(UserWarning):
    """Base class of the package's warnings."""


class CalibrationWarning(LTMLEWarning):
    """Some calibration step has no exact solution."""


class SeparationWarning(LTMLEWarning):
    """Some patients cannot follow a strategy, or some term settles the outcome, or a regression did not converge."""


class WeightWarning(LTMLEWarning):
    """The initial weights are far from adding up to the number of patients."""


class DataWarning(LTMLEWarning):
    """The data can be analysed, but may not mean what was intended."""


class BootstrapWarning(LTMLEWarning):
    """Enough replicates failed, or were not balanced exactly, to affect the intervals."""


class LearnerWarning(LTMLEWarning):
    """A learner failed, and was left out of a Super Learner."""


class VarianceWarning(LTMLEWarning):
    """A standard error may be far off, or cannot be computed."""


def warn(message: str, category: type[LTMLEWarning]) -> None:
    """Warn at the user's own line, however deep the call."""
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Offer the nearest known name, if one is near."""
    by_case = {str(each).lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.6)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""


def choose(name: str, value: object, allowed: tuple[object, ...]) -> None:
    """Refuse an argument that is not one of its options."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(value is option or (isinstance(value, str) and value == option) for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse an argument that is no whole number, or too small."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def counted(number: int, noun: str) -> str:
    """Write "1 patient" or "1,200 patients"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def visit_text(label: object) -> str:
    """Write a label, and a date without its midnight."""
    return str(label).removesuffix(" 00:00:00")


def visit_literal(label: object) -> str:
    """Write a label so that it can be pasted into a call."""
    return repr(label if isinstance(label, int | float | str) else visit_text(label))


def listed(items: Iterable[object], limit: int = 6) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    return ", ".join(words[:limit]) + (f" and {len(words) - limit} more" if len(words) > limit else "")
