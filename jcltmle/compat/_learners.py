"""Read SL_library."""

from collections.abc import Mapping
from typing import Any

from .._engine.nuisance import Learning
from .._exceptions import FormulaError, listed
from .._inference.bootstrap import entropy_of
from .._learners.choose import choose_learning, require_scikit_learn
from ._problem import Problem

_R_NAMES = {
    "SL.mean": "mean",
    "SL.glm": "glm",
    "SL.glm.interaction": "glm_interactions",
    "SL.step": "stepwise_aic",
    "SL.stepAIC": "stepwise_aic",
    "SL.bayesglm": "bayes_glm",
    "SL.gam": "gam",
    "SL.gbm": "boosting",
    "SL.xgboost": "boosting",
}


def read_library(library: Any, control: Mapping[str, Any] | None, seed: Any, problem: Problem) -> Learning:
    if set(control or {}) - {"V"}:
        raise ValueError('SL_cvControl may hold only "V", the number of folds.')
    folds = (control or {}).get("V", 5)
    if not isinstance(library, Mapping):
        library = {"g": library, "Q": library}
    if set(library) - {"g", "Q"}:
        raise ValueError(f'A dict for SL_library has the keys "Q" and "g"; got {listed(map(repr, library))}.')
    g, q = _learner(library.get("g"), folds), _learner(library.get("Q"), folds)
    for formulas, learner in ((problem.gform, g), (problem.qform, q)):
        for formula in formulas.values() if learner is not None else ():
            if any(factor.label.startswith("offset(") for factor in formula.factors):
                raise FormulaError(f"{formula.place} has an offset, which a learner cannot use. Make it a plain term.")
    by_model = {"treatment": g, "censoring": g, "outcome": q}
    return choose_learning(by_model, None, entropy_of(seed), None, problem.data.size, problem.cluster)


def _learner(entry: Any, folds: int) -> Any:
    if entry is None or (isinstance(entry, str) and entry == "glm"):
        return None
    if not isinstance(entry, str | list | tuple):
        return entry
    require_scikit_learn()
    from .._learners.super_learner import SuperLearner

    if entry in ("default", "super"):
        return SuperLearner(cv=folds)
    defaults, members = SuperLearner.default_library(), []
    for member in [entry] if isinstance(entry, str) else entry:
        if isinstance(member, str) and _R_NAMES.get(member, member) not in defaults:
            raise ValueError(
                f"SL_library has no learner {member!r}. Use {listed(_R_NAMES, 20)}, or a scikit-learn estimator."
            )
        members.append((member, defaults[_R_NAMES.get(member, member)]) if isinstance(member, str) else member)
    return SuperLearner(members, cv=folds)
