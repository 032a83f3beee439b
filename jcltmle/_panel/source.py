"""Read columns from a pandas or polars frame, without changing it or depending on later changes to it."""

from typing import Any

import pandas as pd

from .._exceptions import DataError, suggestion

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_pandas(data: Any) -> pd.DataFrame:
    """Return a private pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if type(data).__module__.startswith("polars") and hasattr(data, "collect_schema"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.lazy().collect()}, copy=False)
    raise TypeError(f"data must be a pandas or polars DataFrame; got {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    # Column by column, since to_pandas() needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    return pd.Series(column.to_list(), dtype=object) if column.dtype.is_nested() else column.to_numpy()


class Source:
    """Columns and named index levels, by name."""

    def __init__(self, data: Any) -> None:
        self._frame = as_pandas(data)
        if not len(self._frame):
            raise DataError("The data have no rows.")
        levels = [name for name in self._frame.index.names if name is not None]
        self.names: tuple[Any, ...] = tuple(dict.fromkeys([*self._frame.columns, *levels]))

    def column(self, name: Any, purpose: str = "The model") -> "pd.Series[Any]":
        """Return one column; its index means nothing."""
        if name not in self.names:
            raise DataError(f"{purpose} names {name!r}, which is not a column.{suggestion(name, self.names)}")
        if name not in self._frame.columns:
            return pd.Series(self._frame.index.get_level_values(name))
        column = self._frame[name]
        if not isinstance(column, pd.Series):
            raise DataError(f"Several columns are called {name!r}. Rename or drop all but one.")
        return column
