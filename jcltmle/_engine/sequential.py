"""Sequential regression with targeting: from each outcome back to baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .arrays import ONE, Floats, expit, side_by_side, take
from .nuisance import Fitter, Label
from .plan import Plan, Step
from .regression import Regressors, fit_regression
from .weights import Weights

# Linear predictors by (run, stage), and then by strategy.
Offsets = dict[tuple[int, int], dict[int, Floats]]


@dataclass(frozen=True, eq=False)
class Update:
    """One strategy's share of one targeting step."""

    run: int
    strategy: int
    step: Step
    before: Floats
    after: Floats
    weight: Floats  # h times the follower's weight, on the targeted rows
    epsilon: Floats | None


@dataclass(frozen=True, eq=False)
class SequentialRegression:
    """One backward pass. With `weights` of None it is g-computation."""

    plan: Plan
    fitter: Fitter
    weights: Weights | None
    msm_weights: Weights | None  # None if the weights already contain them
    pooled: bool = False
    modified: bool = False
    target: bool = True
    held: Offsets | None = None
    observe: Callable[[Update], None] | None = None
    keep: Offsets | None = None
    _targeted: list[dict[int, Floats]] = field(default_factory=list)
    _untargeted: list[dict[int, Floats]] = field(default_factory=list)

    def run(self) -> list[dict[int, Floats]]:
        """Return Q* on [0, 1], by run and strategy."""
        due: dict[int, list[tuple[int, Step]]] = {}
        for index, run in enumerate(self.plan.runs):
            self._targeted.append(dict.fromkeys(run.strategies, run.outcome[None]))
            self._untargeted.append(dict(self._targeted[-1]))
            for step in run.steps:
                due.setdefault(step.stage, []).append((index, step))
        for stage in sorted(due, reverse=True):
            for group in [due[stage]] if self.pooled else [[one] for one in due[stage]]:
                self._step(group)
        return self._targeted

    def _step(self, group: list[tuple[int, Step]]) -> None:
        """Regress, find one ε for the whole group, and set Q⁺ = expit(o + x·ε)."""
        parts = [
            (run, strategy, step, offset)
            for run, step in group
            for strategy, offset in (self.held[run, step.stage] if self.held else self._regress(run, step)).items()
        ]
        weights = [self._weight(run, strategy, step) for run, strategy, step, _ in parts]
        epsilon = self._fluctuation(parts, weights) if self.weights is not None and self.target else None
        msm = self.plan.msm
        for (run, strategy, step, offset), weight in zip(parts, weights, strict=True):
            after = expit(offset if epsilon is None else offset + msm.per_patient(epsilon @ msm.rows[strategy, run]))
            if self.observe:
                self.observe(Update(run, strategy, step, self._targeted[run][strategy], after, weight, epsilon))
            self._targeted[run][strategy] = after
            if self.modified and not self.held:
                self._untargeted[run][strategy] = expit(offset)

    def _regress(self, run: int, step: Step) -> dict[int, Floats]:
        responses = (self._untargeted if self.modified else self._targeted)[run]
        # Strategies share a fit while they share the response and the rows, as they do at the outcome itself.
        sharing: dict[tuple[int, int], list[int]] = {}
        for strategy, response in responses.items():
            sharing.setdefault((id(response), id(step.fitted[strategy])), []).append(strategy)
        offsets = {}
        for strategies in sharing.values():
            first = strategies[0]
            rows = step.fitted[first]
            response = take(responses[first], rows)
            bound = self.plan.flat_response
            if bound and np.ptp(response) < bound:
                level = np.clip(response.max(keepdims=True), bound, 1 - bound)
                predictions = [np.log(level / (1 - level))] * len(strategies)
            else:
                label = Label("outcome", step.stage, run, first if len(strategies) == 1 else None)
                targets = [(step.counterfactual[strategy], step.predicted) for strategy in strategies]
                predictions = self.fitter.predict(label, [(step.design, rows)], response, targets)
            for strategy, offset in zip(strategies, predictions, strict=True):
                if step.determined:
                    known = step.determined[strategy]
                    offset = np.array(np.broadcast_to(offset, (len(offset), self.plan.patients)))
                    offset[:, known.rows] = known.logit
                offsets[strategy] = offset
        if self.keep is not None:
            self.keep[run, step.stage] = offsets
        return offsets

    def _weight(self, run: int, strategy: int, step: Step) -> Floats:
        if self.weights is None:
            return ONE
        rows = step.targeted[strategy]
        weight = take(self.weights[step.stage][strategy], rows)
        h = ONE if self.msm_weights is None else self.msm_weights[run][strategy]
        return weight if h is ONE else weight * take(h, rows)

    def _fluctuation(self, parts: list[tuple[int, int, Step, Floats]], weights: list[Floats]) -> Floats:
        """Solve Σ f h W (Q⁺ − expit(o + x·ε)) x = 0 over the followers of all strategies."""
        msm, frequency = self.plan.msm, self.fitter.frequency
        # Where all followers of a strategy share x and o, one row with their mean response stands for them.
        alike = msm.rows.shape[-1] == 1 and all(offset.shape[1] == 1 for *_, offset in parts)
        designs, responses, masses, offsets = [], [], [], []
        for (run, strategy, step, offset), weight in zip(parts, weights, strict=True):
            rows = step.targeted[strategy]
            response, mass = take(self._targeted[run][strategy], rows), take(frequency, rows) * weight
            if alike:
                total, mass = np.vecdot(mass, response)[:, None], mass.sum(axis=1, keepdims=True)
                response, rows = total / (mass + 1e-200), np.ones(1, dtype=bool)
            designs.append((strategy, run, rows))
            responses.append(response)
            masses.append(mass)
            offsets.append(take(offset, rows))
        regressors = self.fitter.workspace.prepared(
            ("targeting", parts[0][2].stage, parts[0][0], alike),
            lambda: Regressors(lambda: side_by_side([msm.design(*cell) for cell in designs])),
        )
        response, mass, offset = side_by_side(responses), side_by_side(masses), side_by_side(offsets)
        return fit_regression(regressors, response, mass, offset=offset).coef
