"""From R's wide layout to the long one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import DataError, DataWarning, listed, warn
from .._panel.source import as_pandas
from ._data import WideData, rows_text
from ._nodes import Nodes, find_nodes

_ByVisit = Mapping[str, Sequence[str | None]]


def wide_to_long(
    data: Any,
    Anodes: str | Sequence[str],
    Cnodes: str | Sequence[str] | None = None,
    Lnodes: str | Sequence[str] | None = None,
    Ynodes: str | Sequence[str] | None = None,
    *,
    survivalOutcome: bool | None = None,
    covariates: _ByVisit | None = None,
    id: str = "id",
    time: str = "visit",
    dropout: str = "dropout",
) -> pd.DataFrame:
    """Turn the wide data of :func:`ltmle` into the long data of :func:`jcltmle.ltmle`.

    Each A node opens a visit, counted from 0, and must be followed by one Y node. A covariate belongs to the visit of
    the next A node. Long names drop the last number of the wide ones, so ``L0``, ``L1`` and ``L2`` become ``L``. Other
    baseline columns are repeated at every visit.

    Parameters
    ----------
    data, Anodes, Cnodes, Lnodes, Ynodes, survivalOutcome
        As for :func:`ltmle`.
    covariates : dict, optional
        Maps each time-varying covariate's long name to its wide columns by visit, with None where there is none. Give
        it if the names do not follow the rule above.
    id, time, dropout : str
        Names for the new columns. The id is the row's position, from 0. The flag is 1 at the last visit before
        drop-out, the reverse of R's coding, and is present only if there are C nodes.

    Returns
    -------
    pandas.DataFrame
        Rows end at censoring or at a survival event.

    Warns
    -----
    DataWarning
        If something has no place in the long layout: censoring between a treatment and its outcome, or a covariate
        after the last treatment.

    Examples
    --------
    >>> import pandas as pd
    >>> wide = pd.DataFrame({"L0": [1, 2], "A0": 1, "Y0": [5, 6], "C0": [1, 0], "L1": 3, "A1": 0, "Y1": 7})
    >>> wide_to_long(wide, ["A0", "A1"], "C0", "L1", ["Y0", "Y1"])
       id  visit  L  A  Y  dropout
    0   0      0  1  1  5        0
    1   0      1  3  0  7        0
    2   1      0  2  1  6        1
    """
    frame = as_pandas(data).reset_index(drop=True)
    nodes = find_nodes(list(frame.columns), Anodes, Cnodes, Lnodes, Ynodes)
    wide, visits = WideData(frame, nodes, survivalOutcome), range(len(nodes.A))
    if [len(nodes.before(name, nodes.A)) - 1 for name in nodes.Y] != list(visits):
        raise DataError("The long layout needs one Y node after each A node. Without that, stay with compat.ltmle.")
    by_visit = dict(_guess_covariates(nodes) if covariates is None else covariates)
    _check_covariates(by_visit, nodes)
    placed = {column for columns in by_visit.values() for column in columns}
    constant = [name for name in nodes.before(nodes.A[0]) if name not in placed and name not in nodes.C]
    names = [id, time, *constant, *by_visit, _stub(nodes.A[0]), _stub(nodes.Y[0]), *[dropout] * bool(nodes.C)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(
            f"Two long columns would be called {repeated[0]!r}. Rename one, or pass id=, time= or dropout=."
        )

    treated = np.array([~np.isnan(wide.values[name]) for name in nodes.A])
    complete = treated & [~np.isnan(wide.values[name]) for name in nodes.Y]
    pieces = []
    for visit in visits:
        columns: list[Any] = [frame.index, visit, *(frame[name] for name in constant)]
        columns += [np.nan if each[visit] is None else frame[each[visit]] for each in by_visit.values()]
        columns += [frame[nodes.A[visit]], frame[nodes.Y[visit]].where(complete[visit] | (visit > 0))]
        if nodes.C:
            ends = (wide.values[nodes.Y[visit]] == 1) & wide.survival
            columns.append((~complete[visit + 1] & ~ends) * 1 if visit + 1 in visits else 0)
        # Someone with no complete visit keeps a row, so that the model reports them and nobody vanishes.
        pieces.append(pd.DataFrame(dict(zip(names, columns, strict=True)))[complete[visit] | (visit == 0)])
    notes = []
    if (partial := (treated & ~complete).any(axis=0) | ~complete[0]).any():
        notes.append(
            f"In {rows_text(partial)}, censoring falls before a visit's outcome. It becomes drop-out after the "
            "previous visit, so the censoring formula cannot use the covariates and treatment in between."
        )
    if unplaced := [name for name in nodes.L if name not in placed and name not in constant]:
        notes.append(f"The covariates {listed(unplaced)} belong to no visit, and are left out.")
    if notes:
        warn(" ".join(notes), DataWarning)
    return pd.concat(pieces).sort_values([id, time], ignore_index=True)


def _stub(name: str) -> str:
    return re.sub(r"[._]?\d+(?=\D*$)", "", name) or name


def _guess_covariates(nodes: Nodes) -> dict[str, list[str | None]]:
    varying = {_stub(name) for name in nodes.L if 0 < len(nodes.before(name, nodes.A)) < len(nodes.A)}
    result: dict[str, list[str | None]] = {}
    for name in nodes.before(nodes.A[-1]):
        if _stub(name) in varying and name not in nodes.AC + nodes.Y:
            columns, visit = result.setdefault(_stub(name), [None] * len(nodes.A)), len(nodes.before(name, nodes.A))
            if columns[visit] is not None:
                raise DataError(
                    f"{columns[visit]!r} and {name!r} would both be {_stub(name)!r} at visit {visit}. Say which "
                    'columns belong together: covariates={"name": [its column at each visit], ...}.'
                )
            columns[visit] = name
    return result


def _check_covariates(by_visit: _ByVisit, nodes: Nodes) -> None:
    for name, columns in by_visit.items():
        if len(columns) != len(nodes.A):
            raise DataError(f"covariates[{name!r}] needs a column, or None, for each of the {len(nodes.A)} visits.")
        for column, treatment in zip(columns, nodes.A, strict=True):
            if column is not None and column not in nodes.before(treatment):
                raise DataError(f"covariates[{name!r}] has {column!r}, which is not a column before {treatment!r}.")
