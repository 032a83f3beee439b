"""The names that a formula can use without defining them, and those that it borrows from its caller."""

import importlib
import inspect
import pickle
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform


@stateful_transform  # type: ignore[untyped-decorator]
def natural_spline(
    x: Any, df: int | None = None, knots: Any = None, _state: dict[str, Any] | None = None
) -> dict[int, Any]:
    """Span what R's ns() spans: natural cubic splines with df − 1 interior knots at quantiles."""
    state = {} if _state is None else _state
    if "knots" not in state:
        state["knots"] = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)[1:-1]) if knots is None else knots
    if not np.size(state["knots"]):
        return {1: x}
    basis = TRANSFORMS["cr"](x, knots=np.atleast_1d(state["knots"]), _state=state.setdefault("basis", {}))
    return dict(enumerate(list(dict(basis).values())[1:], start=1))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _number(x: Any) -> Any:
    return np.asarray(x, dtype=float)


def _count(x: Any) -> Any:
    """Turn booleans into 0 and 1, and leave all else alone."""
    return x.astype(np.int64) if getattr(getattr(x, "dtype", None), "kind", "") == "b" else x


def _sequence(start: float, end: float) -> list[Any]:
    """R's start:end."""
    if abs(end - start) > _LONGEST_SEQUENCE:
        raise ValueError(f"{start}:{end} has over {_LONGEST_SEQUENCE:,} values.")
    step = 1 if end >= start else -1
    return [start + step * count for count in range(int(abs(end - start) + 1e-10) + 1)]


def _combined(*values: Any) -> list[Any]:
    """R's c(), which flattens its arguments."""
    return [each for value in values for each in (value if np.ndim(value) else [value])]


_LONGEST_SEQUENCE = 100_000
_FROM_FORMULAIC = "np log10 log2 exp exp2 bs cc cr cs center poly scale standardize I contr".split()
_CONTRASTS = "Treatment Poly Sum Helmert Diff".split()

BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC + _CONTRASTS},
    **{name: getattr(np, name) for name in "sqrt abs log1p expm1 sin cos floor round sign pi mean median".split()},
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "ns": natural_spline,
    "pmin": lambda *values: np.minimum.reduce(np.broadcast_arrays(*values)),
    "pmax": lambda *values: np.maximum.reduce(np.broadcast_arrays(*values)),
    "ifelse": np.where,
    "ceiling": np.ceil,
    "sd": lambda x: np.std(x, ddof=1),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda x: np.log(x / (1 - x)),
    "as.numeric": _number,
    "as.integer": lambda x: np.trunc(_number(x)),
    "c": _combined,
    "TRUE": True,
    "FALSE": False,
    "int": int,
    "float": float,
    "str": str,
    "bool": bool,
    # What the parser writes for R's logical operators.
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
    "_in": lambda x, values: np.isin(x, list(values) if isinstance(values, set | dict) else values),
    "_number": _number,
    "_count": _count,
    "_range": _sequence,
}
_ROW_WISE = "I log exp10 round pmin pmax ifelse plogis qlogis as.numeric as.integer _count".split()


def namespace(borrowed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names that a factor's code may use, where R's dots are underscores."""
    return {**{name.replace(".", "_"): value for name, value in BUILT_IN.items()}, **borrowed}


def is_stateful(value: Any) -> bool:
    """Tell whether a function remembers the data that it first saw, as center() and bs() do."""
    return bool(getattr(value, "__is_stateful_transform__", False))


def is_row_wise(function: Any) -> bool:
    """Tell the functions that need no trying out on subsets. Any other is tried."""
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    return is_ufunc or is_stateful(function) or any(function is BUILT_IN[name] for name in _ROW_WISE)


def caller_names() -> Mapping[str, Any]:
    """Return the variables of the nearest calling code outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]:
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


class Borrowed(dict[str, Any]):
    """The caller's objects that one factor names. A pickle keeps modules by name, and leaves out lambdas."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _restore, ({name: value for name, value in self.items() if _pickles(value)}, modules)


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return True


def _restore(values: dict[str, Any], modules: dict[str, str]) -> Borrowed:
    return Borrowed(values, **{name: importlib.import_module(module) for name, module in modules.items()})
