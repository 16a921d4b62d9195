"""Resample both sources and redo everything, the choice of lambda included."""

from dataclasses import dataclass, fields

import numpy as np

from cvcistats._combining.estimator import Estimator
from cvcistats._combining.selection import FoldEstimates
from cvcistats._combining.sources import Combination, Selector, mean_of
from cvcistats._core.folds import Splitter
from cvcistats._core.rows import Array
from cvcistats._core.running import Stream, Workers, blocks, generator
from cvcistats._core.units import Buckets, Draws, Units, UnitSets
from cvcistats._observational.source import SourceEstimator

# Fold estimates are kept for plot_sensitivity from this many replicates, memory allowing.
_KEPT_REPLICATES = 1000
_KEPT_CELLS = 2**20


@dataclass(frozen=True, kw_only=True)
class SourceResampler:
    buckets: Buckets
    occupied: Array  # the units that have rows
    links: Array  # (2, L): an experimental unit, and a unit here that is drawn with it
    is_normal: bool = False  # whether it has no rows to draw, and its estimate is taken as normal

    def counts(self, exp: UnitSets, rng: np.random.Generator) -> Array:
        """Return how often each unit is in each of the experiment's draws."""
        if self.is_normal:
            return rng.normal(1, 1, (len(exp.members), self.buckets.count))
        alone = np.setdiff1d(self.occupied, self.links[1]) if self.links.size else self.occupied
        shape = len(exp.members), len(alone)
        drawn = rng.integers(max(len(alone), 1), size=shape, dtype=np.int32)
        counts = np.array([np.bincount(row, minlength=len(alone)) for row in drawn], dtype=float)
        if len(alone) < self.buckets.count:
            counts, among_those = np.zeros((len(drawn), self.buckets.count)), counts
            counts[:, alone] = among_those
        if self.links.size:
            counts[:, self.links[1]] = exp.counts()[:, 0, 0, self.links[0]]
        return counts


@dataclass(frozen=True, kw_only=True)
class Resampler:
    """The replicates' draws, which can be made again for the comparisons."""

    units: Units
    sources: list[SourceResampler]
    seed: int
    n_boot: int
    block_size: int

    @property
    def blocks(self) -> list[range]:
        return blocks(self.n_boot, self.block_size)

    def draw(self, block: range) -> tuple[list[Draws], np.random.Generator]:
        """Return one set of draws for each source, all with the same experimental units."""
        rng = generator(self.seed, Stream.REPLICATES, block.start)
        exp = UnitSets.whole(self.units.resampled(len(block), rng), self.units.count)
        return [Draws(exp, source.counts(exp, rng)) for source in self.sources], rng


@dataclass(frozen=True)
class Replicates:
    """One entry for each replicate; `ate` is NaN where one failed."""

    ate: Array  # (B,)
    ate_exp: Array
    ate_obs: Array
    lambda_: Array
    weight: Array
    curvature: Array
    n_aliased: Array  # columns of the observational design that it could not estimate
    params: Array  # (B, p) on the centred design

    @classmethod
    def of(cls, combination: Combination, params: Array, aliased: Array) -> "Replicates":
        chosen = combination.selection
        return cls(
            ate=np.where(np.isfinite(params).all(axis=1), chosen.ate, np.nan),
            ate_exp=chosen.ate_exp,
            ate_obs=chosen.obs,
            lambda_=chosen.lambda_,
            weight=chosen.weight,
            curvature=combination.estimates.curvature[:, 0],
            n_aliased=aliased.sum(axis=1),
            params=params,
        )

    @property
    def succeeded(self) -> Array:
        return np.asarray(np.isfinite(self.ate))

    def usable(self) -> "Replicates":
        return Replicates(*(getattr(self, f.name)[self.succeeded] for f in fields(self)))


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    estimator: Estimator
    splitter: Splitter
    n_splits: int
    selector: Selector
    shares: Array  # (J,) the fit's own, at which fold estimates are kept
    reported: int  # the source whose coefficients the result has
    at_estimate: SourceEstimator  # that source's, about the fitted coefficients
    resampler: Resampler

    def run(self, workers: Workers) -> tuple[Replicates, FoldEstimates]:
        """Return all replicates, and the fold estimates of the first few."""
        parts, fold_estimates = [], []
        kept = min(_KEPT_REPLICATES, _KEPT_CELLS // (self.n_splits * self.splitter.n_folds))
        in_processes = self.estimator.experiment.iterates
        results = workers.map(self._replicate, self.resampler.blocks, "bootstrap", in_processes)
        for block, (part, part_estimates) in zip(self.resampler.blocks, results, strict=True):
            parts.append(part)
            if block.start < max(kept, 1):
                fold_estimates.append(part_estimates)
        joined = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Replicates))
        return Replicates(*joined), FoldEstimates.of_draws(fold_estimates)

    def _replicate(self, block: range) -> tuple[Replicates, FoldEstimates]:
        draws, rng = self.resampler.draw(block)
        with np.errstate(invalid="ignore", over="ignore"):  # such a replicate is counted as failed
            paths = self.estimator.paths(draws)
            folds = self.splitter.split(draws[0], self.n_splits, rng)
            by_source, _ = self.estimator.fold_estimates(folds, draws, paths)
            combination = self.selector(by_source, is_rough=True)
            chosen, path = combination.selection, paths[self.reported]
            is_same = self.at_estimate is self.estimator.sources[self.reported]
            held = path if is_same else self.at_estimate.path(draws[self.reported])
        replicates = Replicates.of(combination, held.params_for(chosen.ate), path.aliased)
        return replicates, mean_of(by_source, self.shares[None])
