"""Check the data against the formulas, and build everything that a fit needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._engine.arrays import Floats, Ints
from .._engine.plan import Intervention, Plan
from .._engine.working_model import CellRows, Msm
from .._exceptions import DataError, DataWarning, FormulaError, warn
from .._formulas import timing
from .._formulas.inputs import check_inputs
from .._formulas.msm import MsmDesign, check_msm, is_baseline
from .._formulas.parse import Formula
from .._formulas.visits import CUMULATIVE, Treatments, VisitDesigns
from .._panel.follow_up import FollowUp, Need, trace_follow_up
from .._panel.layout import find_layout
from .._panel.panel import Panel, find_baseline
from .._panel.rules import RuleRunner
from .._panel.source import Source
from .._panel.treatment import TreatmentCoding, read_treatment, static_values
from .compile import Compiler
from .levels import check_levels
from .msm_weights import numerator_cautions, weights_from_function, with_numerators
from .outcome import read_outcome, scaled_outcomes
from .sampling import clusters, sampling_weights
from .specification import Specification


@dataclass(frozen=True)
class Settings:
    """The model's arguments that are neither formulas nor functions."""

    baseline: Any
    pool_visits: bool
    family: str
    link: Literal["identity", "logit"]
    outcome_range: Any
    weights: Any
    cluster: Any
    missing: str
    msm_weights: Literal["equal", "stabilized", "user-given"]


@dataclass(frozen=True, eq=False)
class Study:
    """A model, ready to fit."""

    settings: Settings
    formulas: Mapping[str, list[Formula]]
    panel: Panel
    coding: TreatmentCoding
    strategies: Mapping[str, Treatments | None]  # None for a dynamic one
    follow_up: FollowUp
    exclusions: pd.DataFrame
    designs: VisitDesigns
    msm: MsmDesign
    plan: Plan
    frequency: Floats
    cluster: Ints | None
    cautions: list[str]

    @property
    def names(self) -> list[str]:
        return list(self.strategies)

    @property
    def units(self) -> int:
        """The number of independent units: clusters, or else patients."""
        return self.panel.patients if self.cluster is None else int(self.cluster.max()) + 1


def build_study(
    spec: Specification,
    source: Source,
    settings: Settings,
    strategies: Mapping[str, Any],
    h_function: Callable[[pd.DataFrame], Any] | None,
) -> Study:
    panel = _open_panel(spec, source, settings)
    coding = read_treatment(panel, strategies)
    panel = _without_empty_visits(panel, settings.baseline is None)
    static = {
        name: None if callable(value) else static_values(name, value, coding, panel)
        for name, value in strategies.items()
    }
    dynamic = [name for name, values in static.items() if values is None]
    if settings.msm_weights == "stabilized":
        if dynamic:
            raise FormulaError(
                f'msm_weights="stabilized" needs static strategies, but {dynamic[0]!r} is dynamic. Leave it out.'
            )
        spec = with_numerators(spec, panel)

    uses = list(spec.uses(panel.length))
    nuisance = [formula for formulas in spec.given.values() for formula in formulas]
    for formula, visit, before in uses:
        timing.check_timing(formula, visit, before, spec.roles)
    timing.check_reachable([spec.msm, *nuisance], panel)
    for factor, place in {f: formula.place for formula in [*nuisance, spec.msm] for f in formula.factors}.items():
        check_inputs(factor, panel, coding.labels, place)
    check_levels([*nuisance, spec.msm], panel, settings.cluster)

    needs = list(_needs(spec, uses, panel, settings))
    recorded = ~np.isnan(panel.trial(spec.roles.treatment))
    for name in dynamic:
        needs += RuleRunner(name, strategies[name], panel, coding).check(recorded)
    panel, follow_up, exclusions = trace_follow_up(
        panel,
        needs,
        survival=settings.family == "survival",
        has_censoring=spec.has_censoring,
        censor_missing=settings.missing == "censor",
    )
    at_risk = follow_up.at_risk
    outcomes, outcome_range = scaled_outcomes(panel, follow_up, settings.family, settings.link, settings.outcome_range)
    frequency = sampling_weights(panel, settings.weights, at_risk)
    assigned: list[Treatments] = [
        values or RuleRunner(name, strategies[name], panel, coding).run(at_risk) for name, values in static.items()
    ]
    _check_followers(panel, follow_up, dict(zip(static, assigned, strict=True)), frequency)
    designs = VisitDesigns(panel, at_risk, assigned)
    timing.check_own_names([spec.msm, *nuisance], designs)
    check_msm(spec.msm, panel, at_risk, dynamic)
    msm = MsmDesign(spec.msm, panel, static)

    survival = settings.family == "survival"
    compiler = Compiler(spec, designs, follow_up, assigned, survival=survival, pool_visits=settings.pool_visits)
    h = None if h_function is None else weights_from_function(h_function, msm, panel, static, coding)
    rows = CellRows.of(msm.rows.reshape(-1, *msm.rows.shape[2:]))
    working = Msm(rows, len(static), msm.profile, settings.link, outcome_range, h)
    plan = Plan(compiler.interventions, compiler.runs(outcomes), working, settings.pool_visits)
    cluster = clusters(panel, settings.cluster, at_risk)
    cautions = panel.cautions + timing.treatment_copy_cautions(nuisance, designs) + numerator_cautions(spec, panel)
    if coding.guessed and {spec.roles.treatment, CUMULATIVE} & {variable.column for variable in spec.msm.variables}:
        cautions.append(
            f"The MSM takes the last strategy's value of {spec.roles.treatment!r} to mean untreated, and its signs "
            'depend on that. To be sure, recode it as 0/1, or call a strategy "never".'
        )
    if cautions:
        warn(" ".join(cautions), DataWarning)
    formulas = {"msm": [spec.msm], **spec.given}
    return Study(
        settings,
        formulas,
        panel,
        coding,
        static,
        follow_up,
        exclusions,
        designs,
        msm,
        plan,
        frequency,
        cluster,
        cautions,
    )


def _open_panel(spec: Specification, source: Source, settings: Settings) -> Panel:
    roles = spec.roles
    for argument in ("weights", "cluster"):
        if getattr(settings, argument) is not None:
            source.column(getattr(settings, argument), argument)
    layout = find_layout(source, roles.id, roles.time, [roles.treatment, roles.outcome])
    history = find_baseline(layout, settings.baseline, roles.time)
    panel = Panel(source, layout, roles, history, len(layout.visits) - history)
    read_outcome(panel, settings.family)
    if roles.dropout is not None:
        panel.require_binary(roles.dropout, "The drop-out flag", "Recode it, with 1 at the last visit before drop-out.")
    return panel


def _without_empty_visits(panel: Panel, default_baseline: bool) -> Panel:
    """Last visits that hold only padding are no part of the trial."""
    roles = panel.roles
    filled = [np.isnan(panel.trial(name)).sum(axis=1) < panel.patients for name in (roles.treatment, roles.outcome)]
    for name, visits in zip((roles.treatment, roles.outcome), filled, strict=True):
        if not visits[0]:
            first = "the first visit" if default_baseline else "baseline"
            raise DataError(
                f"{name!r} is missing for every patient at {first}, {panel.label(0)}. Each trial visit needs a "
                "treatment and an outcome; if this one is history, choose a later baseline=."
            )
    return replace(panel, length=int(np.flatnonzero(filled[0] | filled[1])[-1]) + 1)


def _needs(
    spec: Specification, uses: list[tuple[Formula, int, int]], panel: Panel, settings: Settings
) -> Iterator[Need]:
    roles = spec.roles
    for visit in range(panel.length):
        for column, purpose in ((roles.treatment, "the treatment model"), (roles.outcome, "the outcome model")):
            yield Need(column, visit, visit, purpose)
        if roles.competing is not None:
            yield Need(roles.competing, visit, visit, "the outcome model")
    for formula, visit, before in uses:
        yield from timing.needs_of(formula, visit, panel, event_free_only=before == timing.DROPOUT)
    for variable in spec.msm.variables:
        if is_baseline(variable, panel) and (variable.first or not variable.lag):
            yield Need(variable.column, -variable.lag, 0, "the MSM")
    for argument in ("weights", "cluster"):
        if getattr(settings, argument) not in (None, roles.id):
            yield Need(getattr(settings, argument), 0, 0, f"{argument}=")


def _check_followers(panel: Panel, follow_up: FollowUp, assigned: Mapping[str, Treatments], frequency: Floats) -> None:
    treatment = panel.trial(panel.roles.treatment)
    for name, own in assigned.items():
        follows = frequency > 0
        for visit, at_risk in enumerate(follow_up.at_risk):
            earlier, follows = follows, follows & at_risk & (treatment[visit] == own[visit])
            if not follows.any():
                shorten = f"End the data at visit {panel.label(visit - 1)}, or change" if visit else "Change"
                raise DataError(
                    f"No follower of strategy {name!r} at visit {panel.label(visit)}: of the {panel.who(earlier)} who "
                    f"could follow it, none is seen there with the {panel.roles.treatment!r} that it prescribes. "
                    f"{shorten} strategies=."
                )


def describe_stage(study: Study, node: Intervention) -> str:
    """Name an intervention in the user's labels."""
    return f"visit {study.panel.label(node.visit)}" + (" (drop-out)" if node.process == "censoring" else "")
