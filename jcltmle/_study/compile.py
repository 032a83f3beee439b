"""Compile a checked panel and its formulas to interventions and backward steps."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from .._engine.arrays import Floats, Mask
from .._engine.plan import Design, Determined, Intervention, Numerator, Process, Run, Step, all_names
from .._formulas.assemble import INTERCEPT
from .._formulas.parse import Formula
from .._formulas.visits import Treatments, VisitDesigns
from .._panel.follow_up import FollowUp
from .specification import Specification


class _Part(Enum):
    """What a backward step integrates out."""

    TREATMENT = auto()  # fitted on those at risk
    DROPOUT = auto()  # the first of two parts: fitted on those who stay, given the censoring terms too
    BOTH = auto()  # fitted on those who stay


class Compiler:
    """Steps that several outcome visits have in common are built once, and share their arrays."""

    def __init__(
        self,
        spec: Specification,
        designs: VisitDesigns,
        follow_up: FollowUp,
        assigned: Sequence[Treatments],
        *,
        survival: bool,
        pool_visits: bool,
    ) -> None:
        self.spec, self.designs, self.follow_up, self.assigned = spec, designs, follow_up, assigned
        self.survival, self.pool_visits = survival, pool_visits
        self.length = designs.panel.length
        self.strategies = range(len(assigned))
        self._at_risk, self._event_free = list(follow_up.at_risk), list(follow_up.event_free)
        self._steps: dict[tuple[Formula, int, _Part], Step] = {}
        self.interventions = self._interventions()

    def stage(self, visit: int, process: Process = "treatment") -> int:
        return visit * (1 + self.spec.has_censoring) + (process == "censoring")

    def _interventions(self) -> tuple[Intervention, ...]:
        panel = self.designs.panel
        follows = tuple(self._at_risk[0] for _ in self.strategies)
        nodes: list[Intervention] = []
        for visit, at_risk in enumerate(self._at_risk):
            treatment = panel.trial(panel.roles.treatment)[visit]
            follows = tuple(
                so_far & (~at_risk | (treatment == own[visit]))
                for so_far, own in zip(follows, self.assigned, strict=True)
            )
            node = self._intervention("treatment", visit, at_risk, treatment == 1, follows)
            if nodes and self.spec.has_censoring:
                earlier = nodes[-1].balance
                names = tuple(map(_lagged, earlier.names))
                node = replace(node, earlier_balance=Design(names, earlier.columns))
            nodes.append(node)
            if self.spec.has_censoring and visit + 1 < self.length:
                stays = ~self.follow_up.drops_out(visit)
                follows = tuple(so_far & stays for so_far in follows)
                nodes.append(self._intervention("censoring", visit, self._event_free[visit], stays, follows))
        return tuple(_aligned(nodes) if self.pool_visits else nodes)

    def _intervention(
        self, process: Process, visit: int, at_risk: Mask, response: Mask, follows: tuple[Mask, ...]
    ) -> Intervention:
        spec, build, pooled = self.spec, self.designs.design, self.pool_visits
        design = build(spec.at(process, visit), visit, at_risk, pooled=pooled)
        balance = build(spec.at("balance" if process == "treatment" else "censoring_balance", visit), visit, at_risk)
        numerator = None
        if f"{process}_numerator" in spec.given:
            formula, everyone = spec.at(f"{process}_numerator", visit), np.ones_like(at_risk)
            numerator = Numerator(
                build(formula, visit, at_risk, pooled=pooled),
                tuple(build(formula, visit, everyone, strategy, pooled=pooled) for strategy in self.strategies),
                tuple(process == "censoring" or bool(own[visit] == 1) for own in self.assigned),
            )
        parent = self.stage(visit, process) - 1
        return Intervention(process, visit, parent, at_risk, response, follows, design, balance, numerator=numerator)

    def runs(self, outcomes: Sequence[Floats]) -> tuple[Run, ...]:
        strategies = tuple(self.strategies)
        return tuple(
            Run(visit, outcome, tuple(self._backwards(visit)), self.stage(visit), strategies)
            for visit, outcome in enumerate(outcomes)
        )

    def _backwards(self, last: int) -> Iterator[Step]:
        yield self._step(self.spec.at("outcome", last), last, _Part.TREATMENT)
        for visit in reversed(range(last)):
            for part in self._parts(visit):
                yield self._step(self.spec.iterated(visit, last), visit, part)

    def _parts(self, visit: int) -> list[_Part]:
        spec = self.spec
        if not spec.has_censoring:
            return [_Part.TREATMENT]
        variables = spec.at("censoring", visit).variables
        reads_outcome = any(each.column == spec.roles.outcome and each.source(visit) == visit for each in variables)
        # Where drop-out follows the outcome, the two are integrated out one after the other.
        return [_Part.DROPOUT, _Part.TREATMENT] if self.survival or reads_outcome else [_Part.BOTH]

    def _step(self, formula: Formula, visit: int, part: _Part) -> Step:
        key = (formula, visit, part)
        if key not in self._steps:
            fitted = predicted = self._at_risk[visit]
            worlds = [None, *self.strategies]
            designs = [self.designs.design(formula, visit, predicted, world) for world in worlds]
            if part is _Part.DROPOUT:
                censoring = self.spec.at("censoring", visit)
                extra = [self.designs.design(censoring, visit, self._event_free[visit], world) for world in worlds]
                designs = [design.joined(more) for design, more in zip(designs, extra, strict=True)]
            if part is not _Part.TREATMENT:
                fitted = self._at_risk[visit + 1]
            stage = self.stage(visit, "treatment" if part is _Part.TREATMENT else "censoring")
            targeted = tuple(follows & fitted for follows in self.interventions[stage].follows)
            determined = None
            if self.survival and part is _Part.DROPOUT:
                ended = predicted & ~self._event_free[visit]
                known = Determined(ended, np.where(self.follow_up.event[visit][ended], np.inf, -np.inf))
                determined = (known,) * len(targeted)
            self._steps[key] = Step(
                stage, designs[0], (fitted,) * len(targeted), tuple(designs[1:]), predicted, targeted, determined
            )
        return self._steps[key]


def _lagged(name: str) -> str:
    """Name a column as the next visit sees it."""
    if match := re.fullmatch(r"lag\(([\w.]+)(?:, (\d+))?\)", name):
        return f"lag({match[1]}, {int(match[2] or 1) + 1})"
    return name if name == INTERCEPT else f"lag({name})"


def _aligned(nodes: list[Intervention]) -> list[Intervention]:
    """Give all visits of a pooled model the same columns."""
    result = []
    for node in nodes:
        peers = [other for other in nodes if other.process == node.process]
        numerator = node.numerator
        if numerator:
            names = all_names([other.numerator.design for other in peers if other.numerator])
            counterfactual = tuple(design.aligned(names) for design in numerator.counterfactual)
            numerator = replace(numerator, design=numerator.design.aligned(names), counterfactual=counterfactual)
        design = node.design.aligned(all_names([other.design for other in peers]))
        result.append(replace(node, design=design, numerator=numerator))
    return result
