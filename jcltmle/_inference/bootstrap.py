"""The three bootstraps. A replicate is a row of frequency weights; nothing is resampled or rebuilt."""

import numbers
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._engine.arrays import Floats, Ints, Mask
from .._engine.estimator import Held, Options, estimate, has_followers, untargeted_offsets
from .._engine.nuisance import Fitter, Learning
from .._engine.plan import Plan
from .._engine.tilting import Status
from .._engine.workspace import Workspace
from .._parallel import progress_bar, run_tasks
from .._study.fitting import Fitted

_VALUES_PER_BLOCK = 125_000
_CACHE_BYTES = 256 * 2**20


@dataclass(frozen=True, eq=False)
class Resampler:
    """Gives each replicate its own random stream, so that blocks and workers cannot affect it."""

    entropy: int
    frequency: Floats
    cluster: Ints | None

    def counts(self, replicate: int) -> Ints:
        """Return how often each patient is drawn."""
        units = self.frequency.size if self.cluster is None else int(self.cluster.max()) + 1
        random = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(replicate,)))
        counts = np.bincount(random.integers(units, size=units), minlength=units)
        return counts if self.cluster is None else counts[self.cluster]

    def block(self, replicates: range) -> Floats:
        """Return frequency weights, with sampling weights scaled to mean 1 among those drawn."""
        counts = np.array([self.counts(replicate) for replicate in replicates], dtype=float)
        weights = counts * self.frequency
        result: Floats = weights * (counts @ (self.frequency > 0) / (weights.sum(axis=1) + 1e-200))[:, None]
        return result


@dataclass(frozen=True, eq=False)
class Replicates:
    """The outcome of a bootstrap."""

    method: str
    resampler: Resampler
    coef: Floats  # missing where a replicate failed
    failures: Counter[str]
    inexact: int  # replicates with a calibration step that is not exact
    newly_inexact: int  # those in which such a step was exact in the fit

    @property
    def succeeded(self) -> Mask:
        result: Mask = ~np.isnan(self.coef[:, 0])
        return result


@dataclass(eq=False)
class _Block:
    replicates: range
    coef: Floats
    failures: Counter[str] = field(default_factory=Counter)
    inexact: int = 0
    newly_inexact: int = 0


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs. Its workspace fills with prepared designs as blocks go by."""

    plan: Plan
    options: Options
    learning: Learning
    held: Held
    resampler: Resampler
    workspace: Workspace
    exact_in_fit: frozenset[tuple[int, int]]

    def __call__(self, replicates: range) -> _Block:
        # Freeing one large, untouched array makes glibc keep the block's temporaries rather than fault them in anew.
        np.empty(30 * 2**20, dtype=np.uint8)
        frequency = self.resampler.block(replicates)
        block = _Block(replicates, np.full((len(replicates), self.plan.msm.rows.shape[2]), np.nan))
        possible = has_followers(self.plan, frequency)
        block.failures["no followers"] = int((~possible).sum())
        if possible.any():
            self._fill(block, frequency, np.flatnonzero(possible))
        return block

    def _fill(self, block: _Block, frequency: Floats, which: Ints) -> None:
        try:
            with np.errstate(all="ignore"):
                result = estimate(
                    self.plan, self.options, Fitter(frequency[which], self.workspace, self.learning), self.held
                )
        except MemoryError:
            raise
        except Exception as error:
            # One replicate's trouble, usually a learner's, must cost only that replicate.
            if which.size == 1:
                block.failures[type(error).__name__] += 1
            else:
                for one in which[:, None]:
                    self._fill(block, frequency, one)
            return
        inexact, newly_inexact = np.zeros((2, which.size), dtype=bool)
        for key, balance in result.balance.items():
            missed = balance.status > (Status.RELAXED if self.options.balance_penalty else Status.EXACT)
            inexact |= missed
            newly_inexact |= missed & (key in self.exact_in_fit)
        good = np.ones(which.size, dtype=bool)
        for reason, failed in {
            "no exact calibration": inexact & (self.options.on_infeasible == "raise"),
            "MSM not identified": ~result.msm.kept.all(axis=1),
            "estimate not finite": ~np.isfinite(result.msm.coef).all(axis=1),
        }.items():
            block.failures[reason] += int((good & failed).sum())
            good &= ~failed
        block.coef[which[good]] = result.msm.coef[good]
        block.inexact += int((inexact & good).sum())
        block.newly_inexact += int((newly_inexact & good).sum())


def entropy_of(seed: Any) -> int:
    """Turn None, an integer or a NumPy generator into the root of our random streams."""
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        return int(np.random.default_rng(seed).integers(2**63))
    raise ValueError(f"seed must be a non-negative integer, a NumPy Generator or None; got {seed!r}.")


def run_bootstrap(
    fitted: Fitted, reps: int, method: str, seed: Any, n_jobs: int | None, progress: bool | None, block_size: int | None
) -> Replicates:
    study, options = fitted.study, fitted.options
    resampler = Resampler(entropy_of(seed), study.frequency, study.cluster)
    job = _Job(
        fitted.plan,
        options if method == "full" else replace(options, modified=True),
        fitted.learning,
        _held(fitted, method),
        resampler,
        Workspace(fitted.starts, _CACHE_BYTES),
        frozenset(key for key, balance in fitted.estimate.balance.items() if balance.status[0] == Status.EXACT),
    )
    if block_size is None:
        refits_learners = method == "full" and fitted.learning.learners
        block_size = 1 if refits_learners else min(max(_VALUES_PER_BLOCK // study.panel.patients, 1), 250)
    blocks = (range(start, min(start + block_size, reps)) for start in range(0, reps, block_size))
    whole = _Block(range(reps), np.full((reps, fitted.coef.size), np.nan))
    with progress_bar(reps, " replicates", progress) as bar:
        for block in run_tasks(job, blocks, n_jobs):
            whole.coef[block.replicates] = block.coef
            whole.failures += block.failures
            whole.inexact += block.inexact
            whole.newly_inexact += block.newly_inexact
            bar.update(len(block.replicates))
    return Replicates(method, resampler, whole.coef, whole.failures, whole.inexact, whole.newly_inexact)


def _held(fitted: Fitted, method: str) -> Held:
    if method == "full":
        return Held()
    offsets = fitted.untargeted
    if offsets is None and fitted.options.method == "ltmle":
        offsets = untargeted_offsets(fitted.plan, Fitter(fitted.study.frequency[None], learning=fitted.learning))
    result = fitted.estimate
    return Held(result.h, result.initial, result.weights if method == "modified" else None, offsets)
