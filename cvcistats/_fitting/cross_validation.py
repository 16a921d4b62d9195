"""Run the estimator over the splits of the data as given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvcistats._combining.estimator import Estimator
from cvcistats._combining.selection import FoldEstimates
from cvcistats._combining.subgroups import SubgroupFolds
from cvcistats._core.errors import Message, Note
from cvcistats._core.folds import Folds, Splitter
from cvcistats._core.rows import Array
from cvcistats._core.running import Stream, Workers, block_size, blocks, generator
from cvcistats._core.units import Draws
from cvcistats._experimental.outcome import FixedPredictions
from cvcistats._experimental.scorers import FitCounts
from cvcistats._fitting import diagnostics
from cvcistats._fitting.memory import LARGEST_SPLIT_BLOCK
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import Plan
from cvcistats._observational.linear_path import LinearPath


@dataclass(frozen=True, kw_only=True)
class CrossValidation:
    splitter: Splitter
    by_source: list[FoldEstimates]
    subgroups: SubgroupFolds | None
    estimator: Estimator  # for variances and the bootstrap; a learner's has its mean predictions
    unit_fits: Array | None  # the total of `FoldMeans.unit_fits`
    notes: list[Note]


@dataclass(frozen=True)
class _Part:
    """The results of one block of splits."""

    by_source: list[FoldEstimates]
    subgroups: SubgroupFolds | None
    fit_counts: FitCounts
    totals: Array | None  # the units' fits, or a learner's predictions


def cross_validate(
    estimator: Estimator,
    plan: Plan,
    paths: Sequence[LinearPath],
    options: FitOptions,
    workers: Workers,
) -> CrossValidation:
    if plan.learner is None:
        work = partial(_with_own_model, estimator, plan, paths, options.seed)
        results = workers.map(
            work, split_blocks(estimator, plan.splitter, plan.n_repeats), "splits"
        )
    else:
        work = partial(_with_learner, estimator, plan, paths, options.seed)
        results = workers.map(work, blocks(plan.n_repeats, 1), "learner", in_processes=True)
    parts, totals = [], None
    for part in results:
        parts.append(replace(part, totals=None))
        totals = part.totals if totals is None else totals + part.totals
    notes = list(diagnostics.fold_notes(sum((part.fit_counts for part in parts), FitCounts())))
    if plan.learner is not None and totals is not None:
        estimator = _predicting(estimator, plan, totals / plan.n_repeats)
        totals = np.ones((plan.units.count, 1))
        if options.n_boot:
            notes.append(Note("The bootstrap reuses the learner's cross-fitted predictions."))
    by_source = list(
        map(FoldEstimates.of_splits, zip(*(part.by_source for part in parts), strict=True))
    )
    for estimates in by_source:
        _check_complete(estimates, estimator)
    subgroups = [part.subgroups for part in parts if part.subgroups is not None]
    return CrossValidation(
        splitter=plan.splitter,
        by_source=by_source,
        subgroups=SubgroupFolds.of_splits(subgroups) if subgroups else None,
        estimator=estimator,
        unit_fits=totals,
        notes=notes,
    )


def split_blocks(estimator: Estimator, splitter: Splitter, n_repeats: int) -> list[range]:
    """Return the blocks of splits, whose size fixes users' estimates."""
    size = block_size(estimator.cells_per_split(splitter), LARGEST_SPLIT_BLOCK)
    return blocks(n_repeats if splitter.fixed is None else 1, size)


def folds_of(block: range, splitter: Splitter, draws: Draws, seed: int) -> Folds:
    return splitter.split(draws, len(block), generator(seed, Stream.SPLITS, block.start))


def _on_folds(estimator: Estimator, plan: Plan, paths: Sequence[LinearPath], folds: Folds) -> _Part:
    by_source, means = estimator.fold_estimates(folds, plan.originals, paths)
    has_subgroups = plan.experiment.rows.subgroup is not None
    subgroups = SubgroupFolds.of(means, estimator.measure) if has_subgroups else None
    return _Part(by_source, subgroups, means.fit_counts, means.unit_fits())


def _with_own_model(
    estimator: Estimator, plan: Plan, paths: Sequence[LinearPath], seed: int, block: range
) -> _Part:
    folds = folds_of(block, plan.splitter, plan.originals[0], seed)
    return _on_folds(estimator, plan, paths, folds)


def _with_learner(
    estimator: Estimator, plan: Plan, paths: Sequence[LinearPath], seed: int, block: range
) -> _Part:
    assert plan.learner is not None
    folds = folds_of(block, plan.splitter, plan.originals[0], seed)
    predictions = plan.learner.cross_fit(folds.labels[0, plan.units.of_row], folds.rng)
    part = _on_folds(_predicting(estimator, plan, predictions), plan, paths, folds)
    return replace(part, totals=predictions)


def _predicting(estimator: Estimator, plan: Plan, predictions: Array) -> Estimator:
    model = FixedPredictions(plan.experiment.rows, plan.units, predictions)
    return replace(estimator, experiment=plan.experiment.with_model(model, plan.originals[0]))


def _check_complete(estimates: FoldEstimates, estimator: Estimator) -> None:
    if not np.isfinite(estimates.fold_obs).all():
        raise Message(
            "With a fold's shared rows held out, the effect is not identified in {data_obs}. "
            "Remove rare levels from {formula_obs}, or leave out {holdout_shared}."
        ).error()
    if not estimates.is_complete.all():
        cause = " An arm's mean may also be too near 0 for a ratio."
        raise Message(
            "A fold of {data_exp} has no estimate: it lacks an arm, holds all of one, or its "
            "outcome model diverged.{cause} Use fewer folds or fewer terms in {formula_exp}, or "
            "check the folds."
        ).error(cause="" if estimator.measure.is_linear else cause)
