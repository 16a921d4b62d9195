"""`prognostic`: learn the outcome from each source's own rows, and adjust the experiment for it.

Given those rows the score is a baseline covariate, so it needs no refit and can cause no bias.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.criterion import Deviance
from cvcistats._core.errors import CVCIError, Message, Note, listing, reason_of
from cvcistats._core.limits import MOST_TRAINING_ROWS
from cvcistats._core.linalg import pack, solve
from cvcistats._core.measures import DIFFERENCE
from cvcistats._core.phrases import DATA_EXP, joined, phrase
from cvcistats._core.rows import Array, Rows, RowsInMemory, Totals
from cvcistats._core.running import one_blas_thread
from cvcistats._core.units import Buckets, Units
from cvcistats._design.observational import TableSource
from cvcistats._design.study import Study
from cvcistats._design.tables.reader import incomplete, is_complete
from cvcistats._design.tables.row_maker import RowMaker
from cvcistats._experimental.learner import check_estimator, fitted_estimator, unweighted_notes
from cvcistats._observational.fit import fit_observational

_COLLINEAR = 1e-9
_BUCKETS = Buckets(64, salt=0)


def with_prognostic_scores(study: Study) -> Study:
    if not study.spec.has_prognostic:
        return study
    design, scores, collinear, notes = study.rows.design, [], [], list(study.notes)
    for source in study.tables:
        with one_blas_thread():
            score, score_notes = _score(study, source)
        if _adds_to(design, score):
            design = np.column_stack([design, score - score.mean()])
            scores.append(score)
        else:
            collinear.append(source.rows.source)
        notes += score_notes
    if collinear:
        note = Message(
            "The prognostic score from {sources} is collinear with {formula_exp}, and adds "
            "nothing.",
            "To gain, give {formula_obs} terms that {formula_exp} lacks, leave only the treatment "
            "in {formula_exp}, or pass a flexible estimator as prognostic.",
        ).note(sources=joined(collinear, " and from "))
        notes.append(note)
    return replace(study, scores=np.column_stack(scores) if scores else None, notes=notes)


def _adds_to(design: Array, score: Array) -> bool:
    design, score = design - design.mean(axis=0), score - score.mean()
    residuals = score - design @ solve(pack(design.T @ design), (score @ design)[None]).values[0]
    return bool(
        residuals @ residuals > _COLLINEAR * (score @ score)
        and np.ptp(score) > 1e-12 * np.abs(score).max()
    )


def _score(study: Study, source: TableSource) -> tuple[Array, list[Note]]:
    """Return each experimental row's predicted outcome, on the scale of the linear predictor."""
    cohort, encoder, estimator = source.cohort, source.design.encoder, study.spec.prognostic
    arms, variables, label = cohort.reader.arms, list(encoder.formula.uses), encoder.formula.label
    assert arms is not None
    frame = cohort.from_experiment(study.exp, variables, np.ones(len(study.rows), dtype=bool))
    if lacking := [name for name in variables if name not in frame]:
        raise Message(
            "The prognostic score needs {names} of {label}, which {data_exp} lacks. Add the column "
            "to {data_exp}, or remove it from {label}."
        ).error(names=listing(lacking), label=label)
    gaps, known = incomplete(frame, variables), is_complete(frame, variables)
    if not known.any():
        raise Message(
            "The prognostic score needs {names}, which no row of {data_exp} has in full."
        ).error(names=listing(gaps))
    # A source of treated rows only can predict nothing else.
    level = arms.treated if cohort.shared_arm is False else arms.control
    frame = frame[known].assign(**{arms.column: [level] * int(known.sum())})
    try:
        conformed = encoder.schema.conform(frame, DATA_EXP)
        design = encoder.matrix_of_new(conformed, DATA_EXP, phrase("on the rows of {data_exp}"))
    except CVCIError as error:
        raise Message("The prognostic score cannot be computed from {label}. {reason}").error(
            label=label, reason=reason_of(error)
        ) from error

    if isinstance(estimator, bool | np.bool_):
        predicted, notes = (design - source.regression.centre) @ _own_params(source), list[Note]()
    else:
        predicted, notes = _learned(source, estimator, design)
    score = np.full(len(known), predicted.mean())
    score[known] = predicted
    if gaps:
        message = Message(
            "{count:,} rows of {data_exp} lack {names}, and get the mean prognostic score."
        )
        notes.append(message.note(count=(~known).sum(), names=listing(gaps)))
    return score, notes


def _own_params(source: TableSource) -> Array:
    """Return the coefficients without the shared rows. The mean prediction serves as the effect."""
    own, criterion = source.regression.own, source.cohort.reader.criterion
    weight, total = own.scan(_design_total)
    rows = replace(
        source.regression,
        shared=None,
        population=None,
        contrast=total / weight,
        measure=DIFFERENCE,
        has_arms=False,
        calibration_target=None,
    )
    fit = fit_observational(rows, criterion, Units(np.zeros(1, int), (range(1),)), _BUCKETS)
    return fit.estimator.held_at


def _design_total(rows: Rows) -> Totals:
    return np.asarray(rows.weights.sum()), rows.weights @ rows.design


def _learned(source: TableSource, estimator: Any, design: Array) -> tuple[Array, list[Note]]:
    rows, n_rows = _training_rows(source)
    check_estimator("prognostic", estimator, rows.outcome, source.rows.source)
    varies = np.ptp(rows.design, axis=0) > 0
    if not varies.any():
        return np.zeros(len(design)), []
    rng, what = (
        np.random.default_rng(0),
        phrase("prognostic failed on {source}", source=source.rows.source),
    )
    with fitted_estimator(
        estimator, rows.design[:, varies], rows.outcome, rows.weights, rng, what
    ) as predict:
        predicted = predict(design[:, varies])
    if not np.isfinite(predicted).all():
        raise Message(
            "prognostic predicts values that are not finite for {data_exp}. Check the estimator."
        ).error()
    if isinstance(criterion := source.cohort.reader.criterion, Deviance):
        predicted = np.array([criterion.start(mean) for mean in predicted.tolist()])
    note = Message(
        "The prognostic score is from a random {count:,} of {source}'s {total:,} rows."
    ).note(count=len(rows), source=source.rows.source, total=n_rows)
    notes = unweighted_notes("prognostic", estimator, rows.weights, source.rows.source)
    return predicted, [*notes, note] if len(rows) < n_rows else notes


def _training_rows(source: TableSource) -> tuple[Rows, int]:
    """Return the source's own rows on the uncentred design, or a sample if they are partitioned."""
    reader, table, encoder = source.cohort.reader, source.cohort.table, source.design.encoder
    own = source.regression.own
    if isinstance(own, RowsInMemory):
        design = encoder.matrix(encoder.template, reader.source)[: len(own.rows)]
        return replace(own.rows, design=design), len(own.rows)
    n_rows = sum(table.collect(lambda part: len(reader.select(part)[0]), reader.columns))
    parts = table.collect(
        partial(_sampled, reader.select, MOST_TRAINING_ROWS / n_rows), reader.columns
    )
    frame = pd.concat([part for part in parts if len(part)], ignore_index=True)
    maker = RowMaker(reader, encoder, np.zeros(len(encoder.names)), needs_contrast=False)
    return maker.rows(frame, np.arange(len(frame))), n_rows


def _sampled(select: Any, share: float, part: pd.DataFrame) -> pd.DataFrame:
    rows: pd.DataFrame = select(part)[0]
    return rows[np.random.default_rng(len(rows)).random(len(rows)) < share]
