"""The estimator. The fit, each bootstrap replicate and each simulation run pass through here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvcistats._combining.selection import FoldEstimates
from cvcistats._core.folds import Folds, Splitter
from cvcistats._core.linalg import cells_per_system
from cvcistats._core.measures import Measure
from cvcistats._core.moments import Moments
from cvcistats._core.units import Draws
from cvcistats._experimental.estimator import ExperimentalEstimator
from cvcistats._experimental.methods import FoldMeans
from cvcistats._observational.linear_path import LinearPath
from cvcistats._observational.source import SourceEstimator


@dataclass(frozen=True, kw_only=True)
class Estimator:
    experiment: ExperimentalEstimator
    measure: Measure
    sources: Sequence[SourceEstimator]
    holds_out: Sequence[bool]  # whether a fold's shared rows leave that source's fit

    def paths(self, draws: Sequence[Draws]) -> list[LinearPath]:
        """Return each source's path on its own draws, which share their experimental units."""
        return [source.path(x) for source, x in zip(self.sources, draws, strict=True)]

    def fold_estimates(
        self, folds: Folds, draws: Sequence[Draws], paths: Sequence[LinearPath]
    ) -> tuple[list[FoldEstimates], FoldMeans]:
        """Return the estimates on these folds for each source, and the experiment's arm means."""
        means = self.experiment.on_folds(folds)
        held_out, training, whole = map(
            means.overall, (means.held_out, means.training, means.whole)
        )
        held_out, training = (
            self.measure.linearised(x, about=whole[:, :, None]) for x in (held_out, training)
        )
        exp, estimates = self.measure.effect(whole), []
        for index, path in enumerate(paths):
            obs, curvature = path.effect[:, None], path.curvature[:, None]
            fold_obs, fold_curvature = obs[..., None], np.ones_like(obs)[..., None]
            if self.holds_out[index]:
                without = self.sources[index].path(draws[index], folds.sets)
                fold_obs, fold_curvature = without.effect, without.curvature / curvature[..., None]
            estimates.append(
                FoldEstimates(
                    held_out=held_out,
                    training=training,
                    exp=exp,
                    obs=obs,
                    curvature=curvature,
                    fold_obs=fold_obs,
                    fold_curvature=fold_curvature,
                )
            )
        return estimates, means

    def cells_per_split(self, splitter: Splitter) -> int:
        """Return roughly how many numbers one split of one draw holds at a time."""
        experiment = self.experiment
        per_fold = experiment.block_width + self.held_out_width
        return experiment.method.sets_per_fold * (
            splitter.n_folds * per_fold + splitter.layout.count
        )

    @property
    def held_out_width(self) -> int:
        pairs = zip(self.sources, self.holds_out, strict=True)
        return max((Moments.width(x.shape[1]) for x, is_held in pairs if is_held), default=0)

    def cells_per_draw(self, splitter: Splitter, n_splits: int) -> int:
        experiment = self.experiment
        by_row = 0 if experiment.weighting.is_fixed else experiment.rows.design.size
        observational = max(x.shape[0] + cells_per_system(x.shape[1]) for x in self.sources)
        return n_splits * self.cells_per_split(splitter) + by_row + observational
