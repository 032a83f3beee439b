"""What a front end hands to the engine: everything about the data, and nothing about where it came from."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .arrays import ONE, Floats, Ints, Mask, take

Process = Literal["treatment", "censoring"]
Column = tuple[Floats | float, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix held by reference: each column is a product of numbers and of arrays over all patients."""

    names: tuple[str, ...]
    columns: tuple[Column, ...]
    offset: Floats | None = None  # a term whose coefficient is 1

    def matrix(self, rows: Mask) -> Floats:
        """Assemble the design for some patients, as (columns, patients)."""
        index = rows.nonzero()[0]
        everyone = index.size == rows.size
        result = np.empty((len(self.columns), index.size))
        for out, column in zip(result, self.columns, strict=True):
            values = [part if everyone or isinstance(part, float) else part[index] for part in column]
            out[:] = values[0] if values else 1.0
            for value in values[1:]:
                out *= value
        return result

    def times(self, coef: Floats) -> Floats:
        """Return coef · x for all patients; the last axis has length 1 if they all share it."""
        scaled = coef.copy()
        shared, varying, vectors = [], [], []
        # An unused column may be missing, and must not make the prediction so.
        for position in np.nonzero(coef.any(axis=0))[0].tolist():
            vector = None
            for part in self.columns[position]:
                if isinstance(part, float):
                    scaled[:, position] *= part
                else:
                    vector = part if vector is None else vector * part
            if vector is None:
                shared.append(position)
            else:
                varying.append(position)
                vectors.append(vector)
        constant: Floats = scaled[:, shared].sum(axis=1, keepdims=True)
        if self.offset is not None:
            scaled = np.hstack([scaled, np.ones((len(coef), 1))])
            varying.append(-1)
            vectors.append(self.offset)
        if not vectors:
            return constant
        result = np.empty((len(coef), vectors[0].size))
        for start in range(0, result.shape[1], 16384):
            piece = slice(start, start + 16384)
            block = np.array([vector[piece] for vector in vectors])
            np.add(np.dot(scaled[:, varying], block), constant, out=result[:, piece])
        return result

    def joined(self, other: "Design") -> "Design":
        """Append the columns of `other` whose names are new."""
        new = [position for position, name in enumerate(other.names) if name not in self.names]
        return Design(
            self.names + tuple(other.names[position] for position in new),
            self.columns + tuple(other.columns[position] for position in new),
        )

    def aligned(self, names: tuple[str, ...]) -> "Design":
        """Rearrange to `names`, with zeros for the columns that this design lacks."""
        by_name = dict(zip(self.names, self.columns, strict=True))
        return Design(names, tuple(by_name.get(name, (0.0,)) for name in names))


def all_names(designs: list[Design]) -> tuple[str, ...]:
    """List every column name once, in order of first appearance."""
    return tuple(dict.fromkeys(name for design in designs for name in design.names))


@dataclass(frozen=True, eq=False)
class Numerator:
    """The numerator model of stabilised weights at one intervention."""

    design: Design
    counterfactual: tuple[Design, ...]  # by strategy, complete for all patients
    assigned: tuple[bool, ...]  # the response that each strategy prescribes


@dataclass(frozen=True, eq=False)
class Intervention:
    """One occasion on which a patient can leave a strategy, by treatment or by drop-out."""

    process: Process
    visit: int
    at_risk: Mask
    response: Mask  # treated, or stayed
    follows: tuple[Mask, ...]  # by strategy, afterwards; includes followers whose outcome is already determined
    design: Design
    balance: Design  # starts with an intercept
    earlier_balance: Design | None = None  # H_{t-1}, balanced jointly with a treatment's own terms
    numerator: Numerator | None = None


@dataclass(frozen=True, eq=False)
class Determined:
    """Patients whose expected outcome is known without a regression."""

    rows: Mask
    logit: Floats  # one per selected patient; infinite for an outcome of 0 or 1


@dataclass(frozen=True, eq=False)
class Step:
    """One backward regression and its targeting. Tuples run over strategies."""

    stage: int  # the intervention whose weights target this step
    design: Design
    fitted: tuple[Mask, ...]
    counterfactual: tuple[Design, ...]
    predicted: Mask
    targeted: tuple[Mask, ...]
    determined: tuple[Determined, ...] | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """The sequential regression for one outcome visit."""

    visit: int
    outcome: Floats  # on [0, 1]
    steps: tuple[Step, ...]  # from the outcome backwards
    stage: int  # the last intervention before the outcome; -1 if there is none
    strategies: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Msm:
    """The working model. Patients with the same baseline values share a profile, and so a design row."""

    rows: Floats  # (strategies, runs, columns, profiles)
    profile: Ints
    link: Literal["identity", "logit"]
    outcome_range: tuple[float, float] = (0.0, 1.0)
    weights: Floats | None = None  # h, as (strategies, runs, patients or 1)

    def per_patient(self, by_profile: Floats) -> Floats:
        """Give each patient their profile's values."""
        return by_profile if by_profile.shape[-1] == 1 else by_profile.take(self.profile, axis=-1)

    def design(self, strategy: int, run: int, rows: Mask) -> Floats:
        """Return x(a, t) for some patients."""
        x: Floats = self.rows[strategy, run]
        return take(x, rows) if x.shape[-1] == 1 else x.take(self.profile[rows], axis=-1)

    def given_weights(self) -> list[list[Floats]]:
        """Return h by run and strategy, where it needs no fitting."""
        strategies, runs = self.rows.shape[:2]
        given = self.weights
        return [[ONE if given is None else given[a, t][None] for a in range(strategies)] for t in range(runs)]


@dataclass(frozen=True, eq=False)
class Plan:
    """A complete estimation problem."""

    interventions: tuple[Intervention, ...]
    runs: tuple[Run, ...]
    msm: Msm
    pool_visits: bool = False
    # A response that spans less than this is predicted as a constant, kept this far from 0 and 1.
    flat_response: float = 0.0

    @property
    def patients(self) -> int:
        return self.msm.profile.size

    @property
    def strategies(self) -> int:
        return int(self.msm.rows.shape[0])

    @property
    def stabilised(self) -> bool:
        return any(node.numerator is not None for node in self.interventions)

    def followers_before(self, stage: int, strategy: int) -> Mask:
        """Those who reach an intervention still following the strategy."""
        at_risk = self.interventions[stage].at_risk
        return at_risk & self.interventions[stage - 1].follows[strategy] if stage else at_risk

    def followers_after(self, stage: int, strategy: int) -> Mask:
        """Those of them who still follow it afterwards."""
        intervention = self.interventions[stage]
        return intervention.at_risk & intervention.follows[strategy]
