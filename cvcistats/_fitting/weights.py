"""Build the weights on the experiment's rows, and the target that `target="obs"` averages over."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvcistats._core.criterion import logistic
from cvcistats._core.errors import CVCIError, Message, Note, listing, reason_of
from cvcistats._core.phrases import argument, phrase
from cvcistats._core.rows import Array, Rows, RowSource, Totals
from cvcistats._core.units import Buckets, Draws, Influence, Units
from cvcistats._design import derived
from cvcistats._design.adjustments.transport import membership_rows, target_rows
from cvcistats._design.common import complete_covariates
from cvcistats._design.covariates import covariate_uses, further_covariates
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.study import Study
from cvcistats._design.tables.reader import Reader
from cvcistats._experimental.outcome import Regression
from cvcistats._experimental.transport import TargetPredictions
from cvcistats._experimental.weighting import InverseChance, Weighting, treated_share
from cvcistats._fitting import diagnostics
from cvcistats._fitting.options import FitOptions
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.fit import NoMinimumError, fit_observational
from cvcistats._observational.objective import BlockSums


def given_propensity(
    exp: Experiment, options: FitOptions, scope: Scope
) -> tuple[Array, tuple[str, ...]]:
    """Return the propensity as `make_weighting` takes it, and the columns that it reads."""
    given = options.propensity
    if given is None:
        return treated_share(exp.rows), ()
    if isinstance(given, str) and "~" in given:
        return derived.propensity_design(exp, given, scope)
    if isinstance(given, str):
        values = derived.propensity_column(exp, given)
        what = phrase("Column {name!r} of {data_exp}", name=given)
    else:
        values, what = np.asarray(float(given)), argument("propensity")
    if (outside := ~((values > 0) & (values < 1))).any():
        raise Message(
            "{what} has the value {value:g}. A propensity, the chance of being treated, must lie "
            "strictly between 0 and 1."
        ).error(what=what, value=values[outside].flat[0])
    return values, (given,) if isinstance(given, str) else ()


def make_weighting(
    study: Study, propensity: Array, units: Units, buckets: Buckets
) -> tuple[Weighting, list[Note]]:
    """Return the weights on the experiment's rows, and the notes on them.

    `propensity` is one for all rows, one for each, or the design of a logistic model.
    """
    rows, original, notes = study.rows, Draws.original(units, buckets), list[Note]()
    weighting = Weighting(rows, propensity)
    if propensity.ndim == 2:
        model = InverseChance(_modelling(rows, rows.treated, propensity), units)
        if model.is_separated:
            raise Message(
                "The {propensity} formula separates the arms of {data_exp}: some rows had no "
                "chance of the other arm. Simplify the formula, or give the known propensity."
            ).error()
        weighting = replace(weighting, propensity=model)
    if rows.observed is not None:
        readers = _readers(study)[:2]  # a later table's covariates would change users' estimates
        response = InverseChance(_response_rows(study, readers), units)
        weighting = replace(weighting, response=response)
        modelled = _covariates_of(study, readers)
        notes += diagnostics.response_notes(rows, 1 / response(original)[0], modelled)
        notes += _unmodelled_notes(study, modelled)
    if study.spec.target == "obs":
        odds, odds_notes = _source_odds(study, units, buckets)
        weighting = replace(weighting, odds=odds)
        notes += [
            *odds_notes,
            *diagnostics.transport_notes(rows.weights * odds(original)[0], rows.weights),
        ]
    return weighting, notes


def _modelling(rows: Rows, outcome: Array, design: Array) -> Rows:
    return replace(rows, outcome=1.0 * outcome, design=design, offset=np.zeros(len(rows)))


def _response_rows(study: Study, readers: list[Reader]) -> Rows:
    """Return the rows of a model of being observed, with terms for each arm that lost any."""
    rows, observed = study.rows, study.rows.is_observed
    own = rows.design[:, ~rows.contrast.any(axis=0)]
    covariates = np.column_stack(
        [np.ones(len(rows)), own, *further_covariates(study.exp.frame, readers)]
    )
    arms = [rows.treated == arm for arm in np.unique(rows.treated[~observed])]
    modelled = _modelling(rows, observed, np.hstack([covariates * x[:, None] for x in arms]))
    return replace(modelled, weights=rows.weights * np.any(arms, axis=0))


def _readers(study: Study) -> list[Reader]:
    return [study.exp.reader, *(source.cohort.reader for source in study.tables)]


def _covariates_of(study: Study, readers: list[Reader]) -> list[str]:
    """Return the readers' covariates that the experiment has, without the indicators of gaps."""
    indicators = {indicator for _, indicator in study.exp.fills.values()}
    return [x for x in covariate_uses(readers) if x in study.exp.frame and x not in indicators]


def _unmodelled_notes(study: Study, modelled: list[str]) -> list[Note]:
    """Return a doubt if the model of being observed lacks a covariate of a later table's."""
    names = [x for x in _covariates_of(study, _readers(study)) if x not in modelled]
    note = Message(
        "The chance of an outcome in {data_exp} is modelled without {names}, since only the "
        "covariates of {formula_exp} and of the first table's formula count.",
        "If the loss may depend on them, add them to {formula_exp}.",
    ).doubt(names=listing(names))
    return [note] if names else []


@dataclass(frozen=True)
class _SourceOdds:
    expansion: Expansion
    design: Array  # of the experiment
    original: Draws

    def __call__(self, draws: Draws) -> Array:
        predictor = self.expansion.path(draws).params @ self.design.T
        return np.asarray(np.exp(predictor.min(axis=1, keepdims=True) - predictor))

    def influence(self, sensitivity: Array) -> Influence:
        slopes = -sensitivity.T @ self.design
        return self.expansion.params_influence(self.original, slopes)


def _source_odds(study: Study, units: Units, buckets: Buckets) -> tuple[_SourceOdds, list[Note]]:
    cohort = study.tables[0].cohort
    names, notes = complete_covariates(study.exp, cohort, "The model of source membership")
    readers = study.exp.reader, cohort.reader
    in_both = [name for name in names if all(name in r.formula.uses for r in readers)]
    for chosen in names, in_both or names:
        rows = membership_rows(study, chosen)
        try:
            fit = fit_observational(rows, logistic(), units, buckets)
        except NoMinimumError:
            continue
        assert rows.shared is not None
        if left_out := [name for name in names if name not in chosen]:
            text = (
                f"The model of source membership leaves out {listing(left_out)}, with which it "
                "separates the sources. The estimate is wrong if they modify the effect."
            )
            notes.append(Note(text, is_doubt=True))
        original = Draws.original(units, buckets)
        return _SourceOdds(fit.estimator, rows.shared.design, original), notes
    raise Message(
        '{target="obs"} needs overlap, but the common covariates separate {data_exp} from '
        "{data_obs}: some level or range occurs in one source only. Restrict both to the rows "
        "that overlap, or take that covariate out of the formulas."
    ).error()


def target_predictions(
    study: Study, buckets: Buckets, model: Regression | Callable[[Array], Array]
) -> tuple[TargetPredictions | None, list[Note]]:
    """Return the model's predictions for the source's rows, or None and a note of why not.

    `model` is a regression, or a learner's prediction from the uncentred design.
    """
    names, _ = complete_covariates(study.exp, study.tables[0].cohort, "")
    criterion = study.exp.reader.criterion
    is_additive = (
        not callable(model) and criterion.has_identity_link and study.spec.chosen_measure.is_linear
    )
    origin = np.empty(0) if callable(model) else model.expanded().origin
    try:
        rows: RowSource = target_rows(study, names, is_additive, is_centred=not callable(model))
        if callable(model):
            (table,) = rows.scan(partial(_learner_table, model, buckets))
        else:
            (table,) = rows.scan(
                partial(_regression_table, BlockSums(criterion, True), origin, buckets)
            )
    except CVCIError as error:
        text = (
            "The estimate rests on the model of source membership alone, because {formula_exp} "
            "cannot be evaluated on {data_obs}"
        )
        note = Message(text + ": {reason}").note(reason=reason_of(error))
        return None, [note.quoting_cells(Message(text + ".").note())]
    return TargetPredictions(table, origin), []


def _regression_table(sums: BlockSums, origin: Array, buckets: Buckets, rows: Rows) -> Totals:
    return (sums.prediction_table(origin, rows, buckets.of(rows.key), buckets.count),)


def _learner_table(predict: Callable[[Array], Array], buckets: Buckets, rows: Rows) -> Totals:
    cell = rows.cells(buckets.of(rows.key)).clip(0)
    weights, size = rows.weights * (rows.subgroups >= 0), buckets.count * rows.n_subgroups
    table = np.zeros((size, 2, 2))
    for arm, design in enumerate((rows.design, rows.other_arm()) if len(rows) else ()):
        table[:, arm] = np.transpose(
            [np.bincount(cell, weights * x, size) for x in (1, predict(design))]
        )
    return (table.reshape(buckets.count, -1, 2, 2),)
