"""Turn the fit keywords into units, folds and an experimental estimator that suit the data."""

import itertools
from dataclasses import dataclass

import numpy as np

from cvcistats._core.errors import Message, Note
from cvcistats._core.folds import Splitter
from cvcistats._core.limits import MOST_FOLD_CELLS, MOST_FOLDS
from cvcistats._core.linalg import pack, solve
from cvcistats._core.phrases import phrase
from cvcistats._core.rows import Array, Rows, arm_name
from cvcistats._core.running import Stream, generator
from cvcistats._core.units import Draws, Units, form_units, unit_count
from cvcistats._design import derived
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.given_folds import fold_codes
from cvcistats._design.study import Study
from cvcistats._experimental.estimator import ExperimentalEstimator
from cvcistats._experimental.learner import Learner
from cvcistats._experimental.methods import Method
from cvcistats._experimental.outcome import regression
from cvcistats._fitting import diagnostics
from cvcistats._fitting.memory import check_unit_tables
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.sources import SourcePlan, plan_source
from cvcistats._fitting.weights import given_propensity, make_weighting, target_predictions


@dataclass(frozen=True, kw_only=True)
class Plan:
    splitter: Splitter
    n_repeats: int
    sources: list[SourcePlan]
    originals: list[Draws]  # the data as given, for each source
    experiment: ExperimentalEstimator
    learner: Learner | None
    propensity: Array  # as `make_weighting` takes it
    columns: tuple[str, ...]  # those that the keywords read
    notes: list[Note]

    @property
    def units(self) -> Units:
        return self.splitter.layout


def plan_fit(
    study: Study, options: FitOptions, scope: Scope, splitter: Splitter | None = None
) -> Plan:
    method = options.choose_method(study.options)
    splitter = splitter or make_splitter(study, study.rows, options)
    check_experiment(study, study.rows, method, splitter, has_learner=options.learner is not None)
    units = splitter.layout
    sources = [
        plan_source(study.exp, source, units, generator(options.seed, Stream.BUCKETS, index))
        for index, source in enumerate(study.sources)
    ]
    originals = [Draws.original(units, source.buckets) for source in sources]

    propensity, columns = given_propensity(study.exp, options, scope)
    weighting, notes = make_weighting(study, propensity, units, sources[0].buckets)
    if options.propensity is not None:
        own_arm = 1 / weighting.inverse_propensities(originals[0])
        notes += diagnostics.propensity_notes(np.abs(own_arm - ~study.rows.treated))
    elif study.exp.has_arms:
        notes += diagnostics.balance_notes(study)

    model = learner = target = None
    if options.learner is not None:
        learner = Learner(options.learner, derived.uncentred_rows(study))
        notes += learner.notes
    elif method.uses_model:
        model, model_notes = regression(study.rows, units, study.exp.reader.criterion)
        notes += model_notes
    elif (
        len({*study.exp.reader.formula.uses} - {study.spec.by}) > 1 and study.rows.observed is None
    ):
        notes.append(
            Message("{method=name} does not adjust for {formula_exp}'s covariates.").note(
                name=options.method
            )
        )
    if not method.uses_model and "offset" in study.exp.reader.extras:
        note = Message(
            "The experiment's estimate ignores the offset, and is biased if the arms differ in it.",
            'Use {method="aipw"} or "plugin".',
        ).note(study.exp.reader.has_exposure)  # since the result is then called a rate
        notes.append(note)
    if study.spec.target == "obs":
        predicts = learner.on_all_rows(generator(options.seed, Stream.TARGET)) if learner else model
        if predicts is not None:
            target, target_notes = target_predictions(study, sources[0].buckets, predicts)
            notes += target_notes
    return Plan(
        splitter=splitter,
        n_repeats=options.n_repeats if splitter.fixed is None else 1,
        sources=sources,
        originals=originals,
        experiment=ExperimentalEstimator(method, units, model, weighting, originals[0], target),
        learner=learner,
        propensity=propensity,
        columns=columns,
        notes=notes,
    )


def make_splitter(
    study: Study, rows: Rows, options: FitOptions, most_units: int | None = None
) -> Splitter:
    n_keys, fold_of_row = int(rows.key.max()) + 1, None
    n_folds = n_keys if options.n_folds == "loo" else int(options.n_folds)
    if options.folds is not None:
        fold_of_row = fold_codes(study.exp, options.folds, rows.key)
        n_folds = int(fold_of_row.max()) + 1
    if not 2 <= n_folds <= MOST_FOLDS:
        raise Message(
            "That makes {count:,} folds of {data_exp}. Choose folds or {n_folds} to make from 2 to "
            "{most:,}."
        ).error(count=n_folds, most=MOST_FOLDS)
    if n_keys < n_folds:
        name = study.exp.reader.extras.get("groups")
        raise Message(
            "{data_exp} has {size} {what}, fewer than the {count} folds. Lower {n_folds}."
        ).error(size=n_keys, what=f"clusters of {name!r}" if name else "rows", count=n_folds)
    # Shared rows are tabulated by experimental unit on the source's design too. Only the first
    # table's width counts, since the number of units fixes users' results.
    n_columns = rows.design.shape[1]
    for source in study.tables[:1]:
        if source.n_shared or source.rows.calibration_target is not None:
            n_columns = max(n_columns, source.n_parameters)
    if n_folds * n_columns**2 > MOST_FOLD_CELLS:
        raise Message(
            "{count:,} folds of a design with {width:,} columns are too many: folds times columns "
            "squared may be {most:,}. Lower {n_folds}."
        ).error(count=n_folds, width=n_columns, most=MOST_FOLD_CELLS)
    most = most_units or max(unit_count(n_keys, n_columns), 16 * n_folds)
    units = form_units(rows, most, fold_of_row, generator(options.seed, Stream.UNITS))
    check_unit_tables(study, options, units.count, n_folds)
    if options.n_folds == "loo":
        return Splitter(units, n_folds, np.arange(n_folds, dtype=np.int16))
    if fold_of_row is None:
        return Splitter(units, n_folds)
    fixed = np.empty(units.count, dtype=np.int16)
    fixed[units.of_row] = fold_of_row
    return Splitter(units, n_folds, fixed)


def check_experiment(
    study: Study, rows: Rows, method: Method, splitter: Splitter, has_learner: bool
) -> None:
    """Refuse an experiment that is too small or too poor for these folds and this method."""
    units, n_folds = splitter.layout, splitter.n_folds
    arms = (True, False) if study.exp.has_arms else (True,)
    least = n_folds * method.rows_per_arm_and_fold if splitter.fixed is None else 2
    subgroups, measure = study.exp.reader.subgroups, study.spec.chosen_measure
    for group, arm in itertools.product(range(rows.n_subgroups), arms):
        in_cell = rows.treated == arm
        if subgroups is not None or rows.observed is not None:
            in_cell &= (rows.subgroups == group) & rows.is_observed
        where = (
            f" in the subgroup {subgroups.column} = {subgroups.levels[group]!r}"
            if subgroups
            else ""
        )
        if (size := np.count_nonzero(np.bincount(rows.key.compress(in_cell)))) < least:
            what = "clusters" if "groups" in study.exp.reader.extras else "rows"
            kind = f"{arm_name(arm)} {what}" if len(arms) == 2 else what
            merge = ", or merge subgroups (pd.qcut groups a number)" if subgroups else ""
            raise Message(
                "{data_exp} has {size} {kind}{where}, too few for {count} folds: {name} needs "
                "{least}. Lower {n_folds}{merge}."
            ).error(
                size=size,
                kind=kind,
                where=where,
                count=n_folds,
                name=method.label,
                least=least,
                merge=merge,
            )
        if not measure.is_linear:
            words = phrase("The {arm} arm of {data_exp}{where}", arm=arm_name(arm), where=where)
            measure.check_arm(rows.outcome[in_cell].mean(), rows.outcome.mean(), words)
    if not any(np.ptp(rows.outcome.compress(rows.treated == arm)) for arm in arms):
        raise Message(
            "The outcome {name!r} does not vary within the arms of {data_exp}, so there is nothing "
            "to cross-validate. Check the column."
        ).error(name=study.exp.reader.formula.outcome_label)
    if not method.uses_model or has_learner:
        return

    n_columns, smallest = rows.design.shape[1], len(rows) // n_folds
    if splitter.fixed is not None:
        smallest = int(np.bincount(splitter.fixed[units.of_row]).min())
    fitted_rows = smallest if method.fits_model_on_fold else len(rows) - smallest
    if n_columns > fitted_rows:
        remedy = (
            'lower {n_folds}, or use {method="aipw"}'
            if method.fits_model_on_fold
            else "use a {learner}"
        )
        raise Message(
            "{formula_exp} has {count} terms, but {name} must fit it to as few as {size} rows of "
            "{data_exp}. Remove terms, or {remedy}."
        ).error(count=n_columns, name=method.label, size=fitted_rows, remedy=phrase(remedy))
    check_identified(rows.for_fitting())


def check_identified(rows: Rows) -> None:
    """Refuse a design in which the contrast of the arms cannot be estimated."""
    weighted = (
        rows.design if not np.ptp(rows.weights) else rows.design * np.sqrt(rows.weights)[:, None]
    )
    contrast = rows.contrast[0]
    if len(rows.contrast) > 1:
        contrast = np.average(rows.contrast, axis=0, weights=rows.weights)
    if not (contrast.any() and solve(pack(weighted.T @ weighted), contrast[None]).estimable[0]):
        raise Message(
            "The effect is not identified in {data_exp}: {formula_exp} has a term that depends on "
            "the treatment, such as a covariate level that occurs in one arm only and interacts "
            "with it, or fixed effects of the randomised clusters. Remove that term."
        ).error()
