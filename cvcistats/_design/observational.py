"""The arrays of the observational fit: own rows, borrowed rows, and the rows averaged over."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message, Note, listing, reason_of
from cvcistats._core.phrases import DATA_EXP, phrase
from cvcistats._core.rows import Array, ObservationalRows, Rows, RowsInMemory, arm_name
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.columns import Contents
from cvcistats._design.formulas.encoder import Encoder
from cvcistats._design.formulas.sizes import check_size
from cvcistats._design.formulas.treatment import level_key
from cvcistats._design.hazards import joint_rows
from cvcistats._design.tables.dropped import no_complete_rows
from cvcistats._design.tables.outcomes import read_outcome
from cvcistats._design.tables.reader import Reader, incomplete
from cvcistats._design.tables.row_maker import (
    Design,
    RowMaker,
    centre_of,
    constant_columns,
    schema_of,
)
from cvcistats._design.tables.table import covariate_contents

_LOG_EXPOSURE_TOLERANCE = 0.15


@dataclass(frozen=True, kw_only=True)
class TableSource:
    cohort: Cohort
    design: Design
    regression: ObservationalRows  # with the outcome of its formula
    rows: ObservationalRows  # the same, unless a joint measure has outcomes of its own

    @property
    def name(self) -> str:
        return self.cohort.name

    @property
    def n_keys(self) -> int | None:
        return self.rows.own.n_keys

    @property
    def n_parameters(self) -> int:
        return self.rows.n_parameters

    @property
    def n_shared(self) -> int:
        return 0 if self.rows.shared is None else len(self.rows.shared)

    @property
    def has_coefficients(self) -> bool:
        return not self.rows.measure.is_joint


def table_source(
    exp: Experiment, cohort: Cohort, borrowing: Array, target: str
) -> tuple[TableSource, list[Note]]:
    """Return the arrays of the cohort's own rows, and of the experimental ones in `borrowing`."""
    reader, table, source = cohort.reader, cohort.table, cohort.reader.source
    if reader.formula.outcome:
        borrowing = borrowing & exp.rows.is_observed
    borrowed, notes = _borrow(exp, cohort, borrowing)
    sample = table.sample(reader)
    if not len(sample.rows):
        raise no_complete_rows(table, reader)
    if reader.measure.needs_times:
        sample = replace(sample, times=cohort.times)
    in_borrowed = covariate_contents(reader, borrowed)
    _check_spelling(sample.contents, in_borrowed, source)
    schema, formula = schema_of(reader, {k: v + in_borrowed[k] for k, v in sample.contents.items()})
    template = schema.conform(sample.rows, source)
    if len(borrowed):
        template += schema.conform(borrowed, DATA_EXP)
    if table.frame is None:  # before the partitions are scanned for each knot
        check_size(formula, template.arrays, template.n_rows, source)
    formula = table.learn_transforms(replace(reader, formula=formula), borrowed)
    encoder = Encoder(formula, schema, template, source)
    design = encoder.matrix(template, source)
    found = Design(encoder, constant_columns(design))
    centre, n_own = centre_of(design, encoder.has_intercept), len(sample.rows)

    population: Rows | Literal["own"] | None = None
    has_link = not reader.criterion.has_identity_link and bool(reader.formula.outcome)
    if has_link or encoder.has_interactions or not reader.measure.is_linear:
        population, note = _population(exp, cohort, encoder, centre, target)
        if exp.has_arms and not reader.measure.is_joint:
            notes.append(note)
        if isinstance(population, str) and has_link and reader.measure.is_linear:
            notes += _exposure_notes(exp, reader, sample.rows)
    maker = RowMaker(reader, encoder, centre, needs_contrast=isinstance(population, str))
    shared = None
    if len(borrowed):
        no_contrast = np.zeros((1, len(centre)))
        shared = _from_experiment(exp, reader, borrowed, design[n_own:] - centre, no_contrast)
        if _has_stacked_weights(exp, cohort, borrowing):
            shared = replace(shared, weights=reader.sampling_weights(borrowed))
    if encoder.has_interactions:
        contrast = np.zeros(len(centre))
    else:
        contrast = encoder.contrast(template, design, np.empty(0))[0]
    own = table.row_source(maker, sample, design[:n_own])
    outcome = (
        own.rows.outcome if isinstance(own, RowsInMemory) else read_outcome(reader, sample.rows)
    )
    rows = ObservationalRows(
        source=reader.source,
        own=own,
        shared=shared,
        population=population,
        contrast=contrast,
        measure=reader.measure,
        names=encoder.names,
        involves_treatment=encoder.involves_treatment,
        centre=centre,
        has_intercept=encoder.has_intercept,
        has_arms=schema.arms is not None,
        typical_outcome=float(outcome.mean()),
        calibration_target=reader.calibration.target if reader.calibration else None,
    )
    joint = joint_rows(exp, cohort, rows) if reader.measure.is_joint else rows
    return TableSource(cohort=cohort, design=found, regression=rows, rows=joint), notes


def with_shared_weights(exp: Experiment, source: TableSource, factors: Array) -> TableSource:
    """Return the source with each borrowed row's weight multiplied by its factor (n,)."""
    rows, cohort = source.rows if source.has_coefficients else source.regression, source.cohort
    assert rows.shared is not None
    weights = rows.shared.weights * factors[rows.shared.key]
    rows = replace(rows, shared=replace(rows.shared, weights=weights))
    if not source.has_coefficients and cohort.table.frame is not None:
        rows = joint_rows(exp, cohort, rows)
    return replace(source, rows=rows)


def _borrow(exp: Experiment, cohort: Cohort, borrowing: Array) -> tuple[pd.DataFrame, list[Note]]:
    """Return the borrowed rows in the cohort's columns, without those that lack a value there."""
    reader, notes = cohort.reader, []
    if not borrowing.any():
        return pd.DataFrame(), []
    borrowed = cohort.from_experiment(exp, reader.columns, borrowing)
    needed, about = (
        reader.predictor_columns,
        {"source": reader.source, "label": reader.formula.label},
    )
    if lacking := [name for name in needed if name not in borrowed]:
        why = phrase("Its rows cannot be pooled with {source}", **about)
        if cohort.shared_arm is not None and not (borrowing & ~cohort.shared(exp)).any():
            arm = arm_name(cohort.shared_arm)
            why = phrase("{source} has no {arm} rows, and cannot borrow them", arm=arm, **about)
        raise Message(
            "{data_exp} lacks {names} of {label}. {why}. Add the column to {data_exp}, or remove "
            "it from {label}{offset}."
        ).error(
            offset=" and the offset" if reader.extras.get("offset") in lacking else "",
            names=listing(lacking),
            why=why,
            **about,
        )
    if _has_stacked_weights(exp, cohort, borrowing):
        needed.append(reader.extras["weights"])
    if gaps := incomplete(borrowed, needed):
        dropped = np.any(list(gaps.values()), axis=0)
        text = phrase(
            "{n:,} rows borrowed from {data_exp} lack {names}", n=dropped.sum(), names=listing(gaps)
        )
        if not reader.drops_missing or dropped.all():
            raise Message("{text}. Fill them in, or remove it from {label}.").error(
                text=text, **about
            )
        notes.append(
            Message("{text}, and are left out of the observational fit of {source}.").note(
                text=text, **about
            )
        )
        borrowed = borrowed[~dropped]
    if "weights" in reader.extras and cohort.matched is None:
        weight = "their own weights" if "weights" in exp.reader.extras else "weight 1"
        message = Message(
            "In {source}, the borrowed rows enter the observational fit with {weight}."
        )
        notes.append(message.note(weight=weight, **about))
    return borrowed, notes


def _has_stacked_weights(exp: Experiment, cohort: Cohort, borrowing: Array) -> bool:
    return cohort.has_stacked(exp, borrowing) and "weights" in cohort.reader.extras


def _check_spelling(
    own: dict[str, list[Contents]], borrowed: dict[str, list[Contents]], source: str
) -> None:
    for name, found in borrowed.items():
        levels = {level for contents in own[name] for level in contents.levels}
        alike = {level_key(level): level for level in levels if isinstance(level, str)}
        for level in (level for contents in found for level in contents.levels):
            if isinstance(level, str) and level not in levels and level_key(level) in alike:
                raise Message(
                    "Column {name!r} has the level {level!a} in {data_exp} but {other!a} in "
                    "{source}. Spell it one way in both."
                ).error(name=name, level=level, other=alike[level_key(level)], source=source)


def _exposure_notes(exp: Experiment, reader: Reader, own: pd.DataFrame) -> list[Note]:
    """An effect on expected counts grows with the exposure of the rows it is averaged over."""
    in_exp, in_obs = np.exp(exp.rows.offset).mean(), np.exp(reader.offset(own)).mean()
    if abs(np.log(in_obs / in_exp)) < _LOG_EXPOSURE_TOLERANCE:
        return []
    note = Message(
        "The two effects refer to different exposures: the exposure averages {in_exp:.3g} in "
        "{data_exp} and {in_obs:.3g} in {source}. The estimate and its interval follow the "
        "experiment's, and the difference counts as bias."
    ).doubt(in_exp=in_exp, in_obs=in_obs, source=reader.source)
    return [note]


def _from_experiment(
    exp: Experiment, reader: Reader, frame: pd.DataFrame, design: Array, contrast: Array
) -> Rows:
    """Return experimental rows, given in the reader's columns, with their outcome and weights."""
    rows, key = exp.rows, frame.index.to_numpy()
    outcome, treated, weights = rows.outcome[key], rows.treated[key], rows.weights[key]
    found = Rows(outcome, design, contrast, treated, weights, reader.offset(frame), key)
    return reader.in_subgroups(found, frame)


def _population(
    exp: Experiment, cohort: Cohort, encoder: Encoder, centre: Array, target: str
) -> tuple[Rows | Literal["own"], Note]:
    """Return the rows over which an effect that varies is averaged."""
    reader, lead = cohort.reader, "The observational effect is averaged over the rows of "

    def own(why: str, **fields: object) -> tuple[Literal["own"], Note]:
        return "own", Message(lead + "{source}" + why).note(source=reader.source, **fields)

    if target == "obs":
        return own(".")
    variables = reader.predictor_columns
    frame = cohort.from_experiment(exp, variables, np.ones(len(exp.frame), dtype=bool))
    if lacking := [name for name in variables if name not in frame]:
        return own(", because {data_exp} lacks {names}.", names=listing(lacking))
    text = lead + "{data_exp}"
    if gaps := incomplete(frame, variables):
        frame = frame[~np.any(list(gaps.values()), axis=0)]
        if not len(frame):
            return own(", because {data_exp} lacks {names}.", names=listing(gaps))
        text += " that have {names} ({count:,} rows)"
    fields = {"names": listing(gaps), "count": len(frame), "source": reader.source}
    if reader.subgroups is not None and not reader.subgroups.covered.all():
        frame = frame[reader.subgroups.codes(frame) >= 0]
        text += ", in the subgroups that {source} has"
    purpose = phrase("on the rows of {data_exp}")
    encoder.require_row_by_row(purpose)
    try:
        conformed = encoder.schema.conform(frame, DATA_EXP)
        design = encoder.matrix_of_new(conformed, DATA_EXP, purpose)
    except CVCIError as error:
        return own(", since those of {data_exp} do not fit it: {reason}", reason=reason_of(error))
    contrast = encoder.contrast(conformed, design, exp.rows.treated[frame.index.to_numpy()])
    rows = _from_experiment(exp, reader, frame, design - centre, contrast)
    return rows, Message(text + ".").note(**fields)
