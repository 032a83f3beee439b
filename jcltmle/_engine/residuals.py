"""What targeting leaves of the followers' outcomes, from which a fit's standard errors can be checked."""

from collections.abc import Callable

import numpy as np

from .plan import Plan
from .sequential import Update


class Residuals:
    """Keeps two mean squares of Y − Q⁺ at each outcome's own step, as (strategies, runs), for a single replicate."""

    def __init__(self, plan: Plan) -> None:
        self.plain, self.weighted = np.zeros((2, plan.strategies, len(plan.runs)))
        self._first_stage = [run.steps[0].stage if run.steps else -1 for run in plan.runs]

    def add_step(self, update: Update) -> None:
        for place, run in enumerate(update.runs):
            if self._first_stage[run] == update.step.stage:
                squares = np.square(update.before[place] - update.after[place])
                weights = np.square(update.weight[min(place, len(update.weight) - 1)])
                self.plain[update.strategy, run] = squares.sum() / max(squares.size, 1)
                self.weighted[update.strategy, run] = weights @ squares / (weights.sum() + 1e-300)

    def beside(self, other: Callable[[Update], None]) -> Callable[[Update], None]:
        """Return an observer that serves `other` too."""

        def observe(update: Update) -> None:
            self.add_step(update)
            other(update)

        return observe
