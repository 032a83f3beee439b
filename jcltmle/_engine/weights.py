"""Inverse probability weights before calibration, and the stabilised MSM weights."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .arrays import ONE, Floats, Mask, expit, side_by_side, spread, take
from .nuisance import Fitter, Label, Target
from .plan import Design, Intervention, Numerator, Plan

# Arrays of (replicates, patients), by intervention or run and then by strategy.
Weights = list[list[Floats]]

_SMALLEST_PROBABILITY = 1e-100


def inverse_probabilities(plan: Plan, fitter: Fitter, max_weight: float | None) -> Weights:
    """Return W0_t = 1 / (p_0 ··· p_t · c_0 ··· c_{t-1}), capped, at treatments, and W0_t / c_t at drop-outs."""
    received = dict(_probabilities(plan, fitter, "", _denominator_model))
    uncapped: list[Floats] = []
    capped: list[Floats] = []
    for stage, node in enumerate(plan.interventions):
        probability = np.maximum(received.pop(stage)[0], _SMALLEST_PROBABILITY)
        uncapped.append(np.minimum(node.inherited(uncapped) / probability, 1 / _SMALLEST_PROBABILITY))
        if max_weight is not None:
            treats = node.process == "treatment"
            capped.append(np.minimum(uncapped[-1], max_weight) if treats else node.inherited(capped) / probability)
    return [[weight] * plan.strategies for weight in capped or uncapped]


def observed_numerators(plan: Plan, fitter: Fitter) -> list[Floats]:
    """Return the numerator's probability of all that was observed so far, along a single chain."""
    factors = dict(_probabilities(plan, fitter, " numerator", _observed_numerator_model))
    return list(accumulate((factors[stage][0] for stage in range(len(factors))), np.multiply))


def msm_weights(plan: Plan, fitter: Fitter) -> Weights:
    """Return h by run; if stabilised, h(a, t) = Π_{j≤t} P(A_j = a_j) · Π_{j<t} P(C_j = 0)."""
    if not plan.stabilised:
        return plan.msm.given_weights()
    factors = dict(_probabilities(plan, fitter, " numerator", _counterfactual_numerator_model))
    chains: list[list[Floats]] = [[] for _ in range(plan.strategies)]
    for stage, node in enumerate(plan.interventions):
        for chain, factor in zip(chains, factors.pop(stage), strict=True):
            chain.append(node.inherited(chain) * factor)
    return [[chain[run.stage] for chain in chains] for run in plan.runs]


class _Wanted(NamedTuple):
    """A prediction: the probability of `response`, for some patients."""

    design: Design
    rows: Mask
    response: Mask | bool


class _Model(NamedTuple):
    design: Design
    wanted: list[_Wanted]


def _denominator_model(node: Intervention) -> _Model:
    return _Model(node.design, [_Wanted(node.design, node.at_risk, node.response)])


def _numerator(node: Intervention) -> Numerator:
    assert node.numerator is not None
    return node.numerator


def _observed_numerator_model(node: Intervention) -> _Model:
    design = _numerator(node).design
    return _Model(design, [_Wanted(design, node.at_risk, node.response)])


def _counterfactual_numerator_model(node: Intervention) -> _Model:
    numerator, everyone = _numerator(node), np.ones_like(node.at_risk)
    pairs = zip(numerator.counterfactual, numerator.assigned, strict=True)
    return _Model(numerator.design, [_Wanted(design, everyone, assigned) for design, assigned in pairs])


def _probabilities(
    plan: Plan, fitter: Fitter, suffix: str, model_of: Callable[[Intervention], _Model]
) -> Iterator[tuple[int, list[Floats]]]:
    """Fit a model at each intervention, or one per process; the probability is 1 where the response is constant."""
    fits: dict[Label, list[tuple[int, Mask]]] = {}
    for stage, node in enumerate(plan.interventions):
        counts = fitter.frequency @ np.array([node.at_risk & node.response, node.at_risk & ~node.response]).T
        varies = counts.min(axis=1, keepdims=True) > 0
        if varies.any():
            label = Label(node.process + suffix, None if plan.pool_visits else stage)
            fits.setdefault(label, []).append((stage, varies))
        else:
            yield stage, [ONE] * len(model_of(node).wanted)
    for label, parts in fits.items():
        nodes = [plan.interventions[stage] for stage, _ in parts]
        models = [model_of(node) for node in nodes]
        usable = None
        if not all(varies.all() for _, varies in parts):
            flags = [take(varies * 1.0, node.at_risk) for node, (_, varies) in zip(nodes, parts, strict=True)]
            usable = side_by_side(flags)
        predictions = iter(
            fitter.predict_many(
                [label],
                [(model.design, node.at_risk) for node, model in zip(nodes, models, strict=True)],
                [side_by_side([node.response[node.at_risk][None] * 1.0 for node in nodes])],
                [Target(design, rows, [0]) for model in models for design, rows, _ in model.wanted],
                usable,
            )
        )
        for (stage, varies), model in zip(parts, models, strict=True):
            yield stage, [_probability(next(predictions)[0], wanted, varies) for wanted in model.wanted]


def _probability(eta: Floats, wanted: _Wanted, varies: Mask) -> Floats:
    sign = 2.0 * (wanted.response if isinstance(wanted.response, bool) else wanted.response[wanted.rows]) - 1
    probability = expit(eta * sign) if varies.all() else np.where(varies, expit(eta * sign), 1)
    return probability if wanted.rows.all() else spread(probability, wanted.rows, 1.0)
