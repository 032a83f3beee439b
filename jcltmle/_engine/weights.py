"""Inverse probability weights before calibration, and the stabilised MSM weights."""

from collections.abc import Callable, Iterator

import numpy as np

from .arrays import ONE, Floats, Mask, expit, side_by_side, take
from .nuisance import Fitter, Label
from .plan import Design, Intervention, Numerator, Plan

# Arrays of (replicates, patients), by intervention or run and then by strategy.
Weights = list[list[Floats]]

_SMALLEST_PROBABILITY = 1e-100


def initial_weights(plan: Plan, fitter: Fitter, max_weight: float | None, published: bool) -> Weights:
    """Return W0_t = 1 / (p_0 ··· p_t · c_0 ··· c_{t-1}), capped, at treatments, and W0_t / c_t at drop-outs."""
    received = dict(_probabilities(plan, fitter, "", _denominator_model))
    stabilise = published and plan.stabilised
    numerators = dict(_probabilities(plan, fitter, " numerator", _observed_numerator_model)) if stabilise else {}
    cumulative = numerator = weight = ONE
    chain = []
    for stage, intervention in enumerate(plan.interventions):
        (probability,) = received.pop(stage)
        cumulative = np.maximum(cumulative * probability, _SMALLEST_PROBABILITY)
        if intervention.process == "censoring":
            weight = weight / np.maximum(probability, _SMALLEST_PROBABILITY)
        else:
            weight = 1 / cumulative if max_weight is None else np.minimum(1 / cumulative, max_weight)
        if stabilise:
            numerator = numerator * numerators.pop(stage)[0]
        chain.append(weight * numerator if stabilise else weight)
    if published:
        # This algorithm has no weights for staying: it balances drop-out with the next visit's.
        chain = [chain[stage + (node.process == "censoring")] for stage, node in enumerate(plan.interventions)]
    return [[weight] * plan.strategies for weight in chain]


def msm_weights(plan: Plan, fitter: Fitter) -> Weights:
    """Return h by run; if stabilised, h(a, t) = Π_{j≤t} P(A_j = a_j) · Π_{j<t} P(C_j = 0)."""
    if not plan.stabilised:
        return plan.msm.given_weights()
    factors = dict(_probabilities(plan, fitter, " numerator", _counterfactual_numerator_model))
    products = [factors[0]]
    for stage in range(1, len(plan.interventions)):
        products.append([so_far * factor for so_far, factor in zip(products[-1], factors[stage], strict=True)])
    return [products[run.stage] for run in plan.runs]


# A model's design, and for each prediction wanted: its design, its rows and the response whose probability it is.
_Model = tuple[Design, list[tuple[Design, Mask, Mask | bool]]]


def _denominator_model(node: Intervention) -> _Model:
    return node.design, [(node.design, node.at_risk, node.response)]


def _numerator(node: Intervention) -> Numerator:
    assert node.numerator is not None
    return node.numerator


def _observed_numerator_model(node: Intervention) -> _Model:
    design = _numerator(node).design
    return design, [(design, node.at_risk, node.response)]


def _counterfactual_numerator_model(node: Intervention) -> _Model:
    numerator, everyone = _numerator(node), np.ones_like(node.at_risk)
    pairs = zip(numerator.counterfactual, numerator.assigned, strict=True)
    return numerator.design, [(design, everyone, assigned) for design, assigned in pairs]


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
            yield stage, [ONE] * len(model_of(node)[1])
    for label, parts in fits.items():
        nodes = [plan.interventions[stage] for stage, _ in parts]
        models = [model_of(node) for node in nodes]
        usable = None
        if not all(varies.all() for _, varies in parts):
            flags = [take(varies * 1.0, node.at_risk) for node, (_, varies) in zip(nodes, parts, strict=True)]
            usable = side_by_side(flags)
        predictions = iter(
            fitter.predict(
                label,
                [(design, node.at_risk) for node, (design, _) in zip(nodes, models, strict=True)],
                side_by_side([node.response[node.at_risk][None] * 1.0 for node in nodes]),
                [(design, rows) for _, wanted in models for design, rows, _ in wanted],
                usable,
            )
        )
        for (stage, varies), (_, wanted) in zip(parts, models, strict=True):
            results = []
            for _, rows, response in wanted:
                probability = expit(next(predictions) * (2.0 * response - 1))
                results.append(probability if rows.all() and varies.all() else np.where(rows & varies, probability, 1))
            yield stage, results
