"""Fit a treatment, censoring or outcome model, by logistic regression or a learner, and predict from it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Floats, Ints, Mask, members, side_by_side, spread, take
from .newton import Exit
from .plan import Design
from .regression import Regressors, fit_regression
from .workspace import Workspace

Sample = Sequence[tuple[Design, Mask]]


class Predictor(Protocol):
    """A fitted learner."""

    @property
    def report(self) -> Any: ...

    def predict(self, x: Floats) -> Floats:
        """Return means strictly inside (0, 1) for a (rows, columns) design."""


class Learner(Protocol):
    """Anything that can stand in for logistic regression."""

    def fit(self, x: Floats, y: Floats, weights: Floats, groups: Ints) -> Predictor:
        """Fit to a (rows, columns) design. Rows of one group must stay together in any cross-validation."""


@dataclass(frozen=True, eq=False)
class Learning:
    """How the nuisance models are fitted, where it is not by logistic regression on all patients."""

    learners: Mapping[str, Learner] = field(default_factory=dict)
    groups: Ints | None = None
    folds: Ints | None = None


class Label(NamedTuple):
    """Identifies one regression of a plan."""

    model: str
    stage: int | None  # None for a model pooled over visits
    run: int | None = None
    strategy: int | None = None  # None if all strategies share the fit


@dataclass(frozen=True, eq=False)
class Record:
    """What a report needs to know about one fit."""

    label: Label
    names: tuple[str, ...]
    rows: int
    fold: int | None
    coef: Floats | None = None  # missing where a column was dropped
    exit: int = Exit.CONVERGED
    learner_report: Any = None


class Fitter:
    """Fits the nuisance models of one pass, under one block of frequency weights."""

    def __init__(
        self,
        frequency: Floats,
        workspace: Workspace | None = None,
        learning: Learning | None = None,
        tick: Callable[[], Any] | None = None,
    ) -> None:
        self.frequency = frequency
        self.workspace = workspace or Workspace()
        self.learning = learning or Learning()
        self.records: list[Record] = []
        self._tick = tick
        self._latest: tuple[Sample, Hashable, Regressors] | None = None
        self._remembered: dict[Label, tuple[Floats, list[Floats]]] | None = None

    def remember_predictions(self) -> None:
        """Let a second pass over the plan reuse each fit whose response has not changed."""
        self._remembered = {}

    def predict(
        self, label: Label, sample: Sample, response: Floats, targets: Sample, usable: Floats | None = None
    ) -> list[Floats]:
        """Regress `response` on the stacked `sample`, and return linear predictors for each target.

        They span all patients, but hold only on the target's rows. `usable` multiplies the frequency weights.
        """
        earlier = (self._remembered or {}).get(label)
        if earlier and np.array_equal(earlier[0], response):
            return earlier[1]
        weights = side_by_side([take(self.frequency, rows) for _, rows in sample])
        if usable is not None:
            weights = weights * usable
        folds = self.learning.folds
        if folds is None:
            result = self._fit(label, None, sample, response, weights, targets)
        else:
            fold_of_row = np.concatenate([folds[rows] for _, rows in sample])
            result = [np.zeros(self.frequency.shape) for _ in targets]
            for fold in range(int(folds.max()) + 1):
                held_out = folds == fold
                training = weights * (fold_of_row != fold)
                # A fold that holds the whole sample leaves nothing else to learn from.
                training = np.where(training.any(axis=1, keepdims=True), training, weights)
                own_targets = [(design, rows & held_out) for design, rows in targets]
                predictions = self._fit(label, fold, sample, response, training, own_targets)
                for whole, part in zip(result, predictions, strict=True):
                    np.copyto(whole, part, where=held_out)
        if self._remembered is not None:
            self._remembered[label] = response, result
        if self._tick:
            self._tick()
        return result

    def _fit(
        self, label: Label, fold: int | None, sample: Sample, response: Floats, weights: Floats, targets: Sample
    ) -> list[Floats]:
        regressors = self._regressors(sample)
        learner = self.learning.learners.get(label.model)
        if learner is not None and not regressors.intercept_only and regressors.basis.kept.any():
            return self._learn(learner, label, fold, regressors, sample, response, weights, targets)
        offsets = [design.offset[rows][None] for design, rows in sample if design.offset is not None]
        offset, start = side_by_side(offsets) if offsets else None, self.workspace.start((label, fold))
        fit = fit_regression(regressors, response, weights, offset=offset, start=start)
        if self.workspace.recording:
            self.workspace.remember((label, fold), fit.start)
            coef = np.where(fit.kept[0], fit.coef[0], np.nan)
            rows = int(np.count_nonzero(weights[0]))
            self.records.append(Record(label, sample[0][0].names, rows, fold, coef, int(fit.exits[0])))
        return [design.times(fit.coef) for design, _ in targets]

    def _regressors(self, sample: Sample) -> Regressors:
        # Strategies and outcome visits that share a design follow one another, so the latest is always kept.
        key = tuple((id(design), id(rows)) for design, rows in sample)
        if self._latest is None or self._latest[1] != key:
            self._latest = None
            prepared = self.workspace.prepared(
                key, lambda: Regressors(lambda: side_by_side([design.matrix(rows) for design, rows in sample]))
            )
            # Holding the sample keeps the identities in the key from being reused.
            self._latest = sample, key, prepared
        return self._latest[2]

    def _learn(
        self,
        learner: Learner,
        label: Label,
        fold: int | None,
        regressors: Regressors,
        sample: Sample,
        response: Floats,
        weights: Floats,
        targets: Sample,
    ) -> list[Floats]:
        x = regressors.build()
        columns = regressors.basis.kept & (np.ptp(x, axis=1) > 0)
        patients = np.concatenate([np.flatnonzero(rows) for _, rows in sample])
        groups = patients if self.learning.groups is None else self.learning.groups[patients]
        wanted = [design.matrix(rows)[columns].T for design, rows in targets]
        results = [np.zeros((len(weights), len(block))) for block in wanted]
        for replicate, own_weights in enumerate(weights):
            present = own_weights > 0
            if not present.any():
                continue
            y = members(response, np.array([replicate]))[0, present]
            predictor = learner.fit(x[columns][:, present].T, y, own_weights[present], groups[present])
            for result, block in zip(results, wanted, strict=True):
                if len(block):
                    mean = predictor.predict(block)
                    result[replicate] = np.log(mean / (1 - mean))
            if self.workspace.recording:
                self.records.append(Record(label, sample[0][0].names, y.size, fold, learner_report=predictor.report))
        return [spread(result, rows, np.nan) for result, (_, rows) in zip(results, targets, strict=True)]
