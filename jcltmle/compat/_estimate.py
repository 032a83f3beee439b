"""Run the engine on a compiled call: TMLE or g-computation, and IPTW."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._engine.arrays import ONE, Floats
from .._engine.influence import Influence, cluster_sums, information_root, solve_information
from .._engine.msm import Cell, fit_msm, follower_cells, prediction_cells
from .._engine.nuisance import Fitter
from .._engine.plan import Plan
from .._engine.sequential import SequentialRegression, Update
from .._engine.weights import Weights
from .._engine.workspace import Workspace
from ._problem import Problem


@dataclass(frozen=True, eq=False)
class MsmEstimate:
    """Coefficients on the logit scale, missing where aliased, and the (units, coefficients) influence curve."""

    beta: Floats
    curve: Floats


@dataclass(eq=False)
class Trace:
    """What the backward pass did, for the results and the robust variance."""

    plan: Plan
    updates: dict[tuple[int, int], dict[int, Update]] = field(default_factory=dict)  # by (run, stage) and regime
    by_run: dict[int, Influence] = field(default_factory=dict)

    def __call__(self, update: Update) -> None:
        self.updates.setdefault((update.run, update.step.stage), {})[update.strategy] = update
        if update.run not in self.by_run:
            self.by_run[update.run] = Influence(self.plan.msm)
        self.by_run[update.run].add_step(update)


def all_rows(plan: Plan, scale: Weights | None = None) -> Iterator[Cell]:
    """Every row with weight h, times `scale` if given."""
    for run, by_regime in enumerate(plan.msm.given_weights()):
        for regime, h in enumerate(by_regime):
            yield Cell(regime, run, ONE, h if scale is None else h * scale[run][regime])


def _finish(problem: Problem, plan: Plan, cells: list[Cell], score: Floats | float) -> MsmEstimate:
    """IC_i = M⁻¹ w_i (score_i + Σ weight (response − m) x), with M over all rows for IPTW too, as R has it."""
    fit = fit_msm(plan.msm, iter(cells), problem.weights[None], Workspace())
    influence = Influence(plan.msm)
    influence.add_cells(iter(cells), fit.coef[0])
    root = information_root(plan.msm, all_rows(plan), fit.coef[0], problem.weights)
    curve = cluster_sums(solve_information(root, influence.score + score) * problem.weights, problem.cluster)
    if not fit.kept.all() or np.isnan(curve).any():
        curve[:] = np.nan
    return MsmEstimate(np.where(fit.kept[0], fit.coef[0], np.nan), curve.T * curve.shape[1] / plan.patients)


def iptw(problem: Problem, plan: Plan, weights: Weights) -> MsmEstimate:
    return _finish(problem, plan, list(follower_cells(plan, weights, plan.msm.given_weights())), 0.0)


def tmle(
    problem: Problem, plan: Plan, fitter: Fitter, weights: Weights, gcomp: bool
) -> tuple[MsmEstimate, Floats, Trace]:
    """Also return Q* as (rows, regimes, final nodes)."""
    trace, h = Trace(plan), plan.msm.given_weights()
    predictions = SequentialRegression(plan, fitter, weights, h, target=not gcomp, observe=trace).run()
    cells = list(prediction_cells(predictions, h))
    q_star = np.full((plan.patients, plan.strategies, len(plan.runs)), np.nan)
    for cell in cells:
        q_star[:, cell.strategy, cell.run] = cell.response[0]
    score = sum(influence.score for influence in trace.by_run.values())
    return _finish(problem, plan, cells, score), q_star, trace
