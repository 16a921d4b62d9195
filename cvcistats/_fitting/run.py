"""One fit from start to finish: plan, estimate, select, resample."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvcistats._combining.estimator import Estimator
from cvcistats._combining.sources import Selector
from cvcistats._core.errors import Message, Note, warn
from cvcistats._core.running import Workers, block_size, one_blas_thread
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.given_folds import as_labels
from cvcistats._design.observational import TableSource
from cvcistats._design.study import Study
from cvcistats._fitting import diagnostics
from cvcistats._fitting.arms import describe_arms
from cvcistats._fitting.cross_validation import cross_validate
from cvcistats._fitting.description import describe, describe_source
from cvcistats._fitting.fit import Coefficients, Fit, RowValues
from cvcistats._fitting.memory import check_blocks
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import Plan, plan_fit
from cvcistats._fitting.precision import Precision, score_notes
from cvcistats._fitting.sources import fit_source
from cvcistats._inference.bootstrap import Bootstrap, Resampler, SourceResampler
from cvcistats._observational.source import SourceFit


def run_fit(study: Study, options: FitOptions, scope: Scope, workers: Workers) -> Fit:
    for note in study.notes:
        if note.warns_first:
            warn(note.in_full)
    if options.folds is not None:  # the settings record the labels, which repeat the fit
        labels = as_labels(study.exp, options.folds, options.seed)
        options = replace(options, folds=labels)
    with one_blas_thread():
        fit = estimate(study, options, scope, workers)
    for note in fit.notes:
        if note.is_doubt and not note.warns_first:
            warn(note.in_full)
    return fit


def estimate(study: Study, options: FitOptions, scope: Scope, workers: Workers) -> Fit:
    """Return the fit, with its doubts left in the notes and not issued."""
    plan = plan_fit(study, options, scope)
    fits, notes = _fit_sources(study, plan)
    notes += plan.notes
    estimator = Estimator(
        experiment=plan.experiment,
        measure=study.spec.chosen_measure,
        sources=[fit.estimator for fit in fits],
        holds_out=[options.holdout_shared and x.n_shared > 0 for x in study.sources],
    )
    if any(estimator.holds_out):
        notes.append(Note("Each fold's shared rows are held out of its observational fit."))
    elif options.holdout_shared:
        notes.append(Message("{holdout_shared} has no effect: no rows are shared.").note())
    check_blocks(study, options, estimator, plan.splitter, plan.n_repeats)

    validation = cross_validate(estimator, plan, [fit.path for fit in fits], options, workers)
    precision = Precision.of(study, plan, validation, fits)
    notes += [
        *validation.notes,
        *precision.notes,
        *diagnostics.published_notes(study, precision.test),
    ]
    notes += score_notes(study, options, scope, validation, precision, workers)
    reported, first = fits[study.reported], validation.by_source[0]
    selector = Selector(
        candidates=options.candidates,
        covariance=precision.test.variances.covariance,
        max_weight=options.max_weight,
        profile=None
        if len(fits) > 1
        else reported.profile(np.append(first.training, first.exp), first.exp.mean()),
    )
    combination = selector(validation.by_source)
    selection, curvature = combination.selection, combination.estimates.curvature[0]
    notes += diagnostics.weight_notes(combination, precision.test, options.candidates)
    params, at_estimate = reported.hold(float(selection.ate[0]))

    resampler = _resampler(plan, fits, validation.estimator, options)
    replicates = replicate_estimates = None
    if options.n_boot:
        experiment = validation.estimator.experiment.for_replicates(
            plan.originals[0], plan.splitter.n_folds
        )
        replicates, replicate_estimates = Bootstrap(
            estimator=replace(validation.estimator, experiment=experiment),
            splitter=plan.splitter,
            n_splits=_replicate_splits(plan),
            selector=selector,
            shares=combination.shares[0],
            reported=study.reported,
            at_estimate=at_estimate,
            resampler=resampler,
        ).run(workers)
        notes += diagnostics.bootstrap_notes(replicates, int(reported.path.aliased.sum()))
    sources = [
        describe_source(study.exp, x, fit) for x, fit in zip(study.sources, fits, strict=True)
    ]
    description = describe(study, options, plan, sources)
    return Fit(
        description=description,
        notes=list(dict.fromkeys(notes)),
        candidates=options.candidates,
        weight_cap=float(selector.cap(combination.shares[0])),
        selection=selection,
        curvature=curvature,
        profile=selector.profile,
        sources=sources,
        shares=combination.shares[0],
        subgroups=precision.subgroups(
            validation, selection, curvature, replace(selector, profile=None)
        ),
        arms=describe_arms(study, [fit.row_counts for fit in fits]),
        coefficients=Coefficients.of(
            description.obs, study.sources[study.reported], reported, params
        ),
        test=precision.test,
        replicates=replicates,
        by_row=RowValues(
            fold_estimates=combination.estimates,
            replicate_fold_estimates=replicate_estimates,
            resampler=resampler,
            propensity=plan.propensity,
            columns=plan.columns,
        ),
    )


def _fit_sources(study: Study, plan: Plan) -> tuple[list[SourceFit[Any]], list[Note]]:
    fits, notes = [], [*study.notes, *diagnostics.experiment_notes(study)]
    for each in plan.sources:
        weighting = plan.experiment.weighting
        fits.append(fit_source(study.exp, each.source, weighting, plan.units, each.buckets))
        if isinstance(each.source, TableSource):
            notes += diagnostics.source_notes(study, each.source, fits[-1], each.n_common_clusters)
    return fits, notes


def _replicate_splits(plan: Plan) -> int:
    return min(plan.n_repeats, plan.experiment.method.replicate_splits)


def _resampler(
    plan: Plan, fits: list[SourceFit[Any]], estimator: Estimator, options: FitOptions
) -> Resampler:
    sources = [
        SourceResampler(
            buckets=each.buckets,
            occupied=fit.row_counts.occupied,
            links=each.links,
            is_normal=not fit.row_counts.n_rows,
        )
        for each, fit in zip(plan.sources, fits, strict=True)
    ]
    cells = estimator.cells_per_draw(plan.splitter, _replicate_splits(plan))
    return Resampler(
        units=plan.units,
        sources=sources,
        seed=options.seed,
        n_boot=options.n_boot,
        block_size=block_size(cells),
    )
