"""The MSM's mean for rows that the user chooses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Ints
from .._engine.working_model import mean_and_slope
from .._exceptions import DataError, listed
from .._formulas.expression import Variable
from .._formulas.visits import CUMULATIVE, STRATEGY
from .._panel.columns import as_binary, as_numbers, clean
from .._panel.panel import same_visit
from .._panel.source import as_pandas
from .._study.study import Study
from .intervals import Quantities


class PredictionResults:
    """Mean outcomes that the MSM predicts, with their uncertainty.

    Get one from :meth:`LTMLEResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The means and their standard errors.
    row_labels : pandas.Index
        The index of the rows predicted.
    """

    def __init__(self, means: Quantities, row_labels: "pd.Index[Any]") -> None:
        self._means = means
        self.predicted_mean, self.se_mean, self.row_labels = means.estimate, means.std_err, row_labels

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the lower and upper limits of the ``1 - alpha`` intervals, one row per prediction."""
        return self._means.interval(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, as statsmodels does."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(values, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])


def predict_means(study: Study, coefficients: Quantities, x: Floats) -> Quantities:
    link = study.settings.link
    slope = mean_and_slope(link, coefficients.estimate @ x)[1]
    return coefficients.mapped(lambda coef: mean_and_slope(link, coef @ x)[0], (x * slope).T, link)


def design_for(study: Study, newdata: Any) -> tuple[Floats, "pd.Index[Any]"]:
    """Return the (columns, rows) design and the rows' labels; by default, of the MSM's own distinct rows."""
    msm, panel = study.msm, study.panel
    if newdata is None:
        strategy, visit, profile = (index.ravel() for index in np.indices(msm.rows[:, :, 0].shape))
        keys = msm.profile_frame().take(profile)
        keys.insert(0, panel.roles.time, pd.Index(panel.visits)[visit])
        keys.insert(0, STRATEGY, np.array(study.names)[strategy])
        return np.moveaxis(msm.rows, 2, 0).reshape(len(msm.names), -1), pd.MultiIndex.from_frame(keys)
    if isinstance(newdata, Mapping):
        newdata = pd.DataFrame(newdata if any(map(np.ndim, newdata.values())) else [newdata])
    frame = as_pandas(newdata)
    labels = frame.index
    frame = frame.reset_index(level=[n for n in labels.names if n is not None and n not in frame.columns] or [])
    inputs = _determined(study, frame)
    for variable in msm.formula.variables:
        if variable not in inputs:
            inputs[variable] = _given(study, frame, variable)
    return msm.matrix(inputs, len(frame)), labels


def _positions(column: "pd.Series[Any]", known: Sequence[Any]) -> Ints:
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    table = []
    for label in labels:
        matches = [i for i, each in enumerate(known) if not pd.isna(label) and same_visit(each, label)]
        if not matches:
            raise DataError(
                f"newdata has {column.name} = {label}, but the model knows only {listed(map(repr, known), 12)}. Use "
                "one of those."
            )
        table.append(matches[0])
    return np.array(table, dtype=np.intp)[codes]


def _determined(study: Study, frame: pd.DataFrame) -> dict[Variable, Floats]:
    """A strategy sets the treatment, whatever newdata may have recorded."""
    if STRATEGY not in frame:
        return {}
    roles, strategy = study.panel.roles, _positions(frame[STRATEGY], study.names)
    used = {variable.column for variable in study.msm.formula.variables if variable not in study.msm.baseline}
    if roles.time in frame and used & {roles.treatment, CUMULATIVE}:
        values = study.msm.determined(strategy, _positions(frame[roles.time], study.panel.visits))
        own = values.get(Variable(CUMULATIVE))
        if own is not None and CUMULATIVE in frame and (frame[CUMULATIVE].to_numpy() != own).any():
            raise DataError(f"newdata has a {CUMULATIVE!r} that its {STRATEGY!r} contradicts. Leave out one of them.")
        return values
    if used & {roles.treatment, CUMULATIVE}:
        raise DataError(f"newdata has {STRATEGY!r} but not {roles.time!r}. Add the visit.")
    values = study.msm.determined(strategy, np.zeros_like(strategy))
    return {variable: each for variable, each in values.items() if variable.column == STRATEGY}


def _given(study: Study, frame: pd.DataFrame, variable: Variable) -> Floats:
    name = str(variable)
    if name not in frame and variable.first and not variable.lag and variable.column in frame:
        name = variable.column
    if name not in frame:
        wanted = [STRATEGY, study.panel.roles.time, *map(str, study.msm.baseline)]
        raise DataError(f"newdata has no column {name!r}. Give it the columns {listed(map(repr, wanted), 20)}.")
    column, kind = frame[name], study.msm.kinds[variable]
    if kind.levels is not None:
        return _positions(column, kind.levels) * 1.0
    if variable.column == study.panel.roles.treatment:
        values = study.coding.encode(column)
    else:
        values, own_kind = as_numbers(*clean(column, name))
        values = values if own_kind.levels is None else as_binary(values, own_kind)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(f"newdata has {name} = {column.iloc[bad.argmax()]} in row {bad.argmax()}. Give a valid value.")
    return values
