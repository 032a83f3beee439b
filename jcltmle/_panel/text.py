"""Text as files deliver it: in bytes, padded, or in several spellings."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_BYTES = (bytes, bytearray)


def decoded(labels: Iterable[Any]) -> list[Any]:
    """Read the bytes among the labels as UTF-8, or all as Latin-1 if they are not that."""
    labels = list(labels)
    try:
        return [label.decode() if isinstance(label, _BYTES) else label for label in labels]
    except UnicodeDecodeError:
        return [label.decode("latin-1") if isinstance(label, _BYTES) else label for label in labels]


def tidy(label: Any) -> Any:
    """Return one label as text without padding, or as it is if it is no text."""
    label = decoded([label])[0]
    return label.strip() if isinstance(label, str) else label


def decoded_column(column: "pd.Series[Any] | pd.Index[Any]") -> Any:
    """Return the values with bytes as text, or None if there are no bytes."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        values = pd.Categorical(column)
        codes, labels = values.codes, values.categories
    elif column.dtype.kind in "OS" and pd.api.types.infer_dtype(column) in ("bytes", "mixed", "mixed-integer"):
        try:
            codes, labels = pd.factorize(np.asarray(column, dtype=object))  # type: ignore[assignment]
        except TypeError:
            return None  # lists and the like are refused if something reads them
    else:
        return None
    if not any(isinstance(label, _BYTES) for label in labels):
        return None
    text = decoded(labels)
    result = np.array([*text, None], dtype=object)[codes]
    return pd.Categorical(result, list(dict.fromkeys(text)), bool(values.ordered)) if categorical else result


def lookalikes(labels: Iterable[Any]) -> list[list[Any]]:
    """Group the labels that differ only in spaces, case or the encoding of accents."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        groups.setdefault("".join(unicodedata.normalize("NFKC", str(label)).casefold().split()), []).append(label)
    return [group for group in groups.values() if len(group) > 1]
