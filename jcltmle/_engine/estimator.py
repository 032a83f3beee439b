"""The estimator from start to finish."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from .arrays import Floats, Mask
from .calibration import Calibrator
from .influence import Influence, information_root, solve_information
from .msm import Cell, fit_msm, follower_cells, prediction_cells
from .nuisance import Fitter
from .plan import Plan
from .regression import Fit
from .sequential import Offsets, SequentialRegression
from .tilting import Balance, Softness
from .weights import Weights, initial_weights, msm_weights


@dataclass(frozen=True)
class Options:
    """The choices that leave the plan as it is."""

    method: Literal["ltmle", "ipw", "gcomp"] = "ltmle"
    calibrate: bool | Literal["aggregated"] = True
    balance_penalty: float = 0.0
    on_infeasible: Literal["relax", "initial", "raise"] = "relax"
    published: bool = False
    pooled: bool = False
    modified: bool = False
    max_weight: float | None = None


@dataclass(frozen=True, eq=False)
class Held:
    """Stages that are taken as given and not fitted again."""

    h: Weights | None = None
    initial: Weights | None = None
    weights: Weights | None = None
    offsets: Offsets | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of one pass. G-computation has no weights."""

    msm: Fit
    h: Weights
    initial: Weights | None
    weights: Weights | None
    balance: dict[tuple[int, int], Balance]
    influence: Floats | None


def estimate(
    plan: Plan, options: Options, fitter: Fitter, held: Held | None = None, *, with_influence: bool = False
) -> Estimate:
    """Weight, calibrate, regress backwards with targeting, and fit the MSM, for each row of frequency weights."""
    held = held or Held()
    h = held.h or msm_weights(plan, fitter)
    initial = weights = None
    balance: dict[tuple[int, int], Balance] = {}
    if options.method != "gcomp":
        initial = held.initial or initial_weights(plan, fitter, options.max_weight, options.published)
        weights, balance = (held.weights, {}) if held.weights else calibrate(plan, options, initial, fitter)
    # The published algorithm's stabilised weights already contain their numerators.
    follower_h = None if options.published and plan.stabilised else h
    influence = Influence(plan.msm) if with_influence and weights is not None else None

    cells: partial[Iterator[Cell]]
    if options.method == "ipw":
        assert weights is not None
        cells = partial(follower_cells, plan, weights, follower_h)
    else:
        predictions = SequentialRegression(
            plan,
            fitter,
            weights,
            follower_h,
            pooled=options.pooled,
            modified=options.modified,
            held=held.offsets,
            observe=influence.add_step if influence else None,
        ).run()
        cells = partial(prediction_cells, predictions, h)
    fit = fit_msm(plan.msm, cells(), fitter.frequency, fitter.workspace)

    curve = None
    if influence:
        influence.add_cells(cells(), fit.coef[0])
        root = information_root(plan.msm, cells(), fit.coef[0], fitter.frequency[0])
        curve = solve_information(root, influence.score)
    return Estimate(fit, h, initial, weights, balance, curve)


def calibrate(
    plan: Plan, options: Options, initial: Weights, fitter: Fitter
) -> tuple[Weights, dict[tuple[int, int], Balance]]:
    """Return the final weights, and the balance reached by (intervention, strategy)."""
    if not options.calibrate:
        return initial, {}
    softness = Softness(options.balance_penalty, relax=options.on_infeasible == "relax")
    calibrator = Calibrator(plan, initial, fitter.frequency, softness, fitter.workspace)
    if options.calibrate == "aggregated":
        chain_of = calibrator.aggregated
    else:
        chain_of = calibrator.published if options.published else calibrator.sequential
    chains = [chain_of(strategy) for strategy in range(plan.strategies)]
    return [list(by_strategy) for by_strategy in zip(*chains, strict=True)], calibrator.balance


def untargeted_offsets(plan: Plan, fitter: Fitter) -> Offsets:
    """Return the modified estimator's initial predictions, which are those of g-computation."""
    offsets: Offsets = {}
    SequentialRegression(plan, fitter, None, None, keep=offsets).run()
    return offsets


def has_followers(plan: Plan, frequency: Floats) -> Mask:
    """Tell which replicates have a follower of every strategy at every intervention."""
    enough = np.ones(len(frequency), dtype=bool)
    for stage in range(len(plan.interventions)):
        for strategy in range(plan.strategies):
            enough &= frequency @ plan.followers_after(stage, strategy) > 0
    return enough
