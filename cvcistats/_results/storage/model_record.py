"""A model as plain data: its keywords, what was decided about its tables, and their columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Note
from cvcistats._core.phrases import DATA_EXP, argument
from cvcistats._core.rows import Array
from cvcistats._design.adjustments.censoring import with_dropout_models
from cvcistats._design.adjustments.missing import filled, merged
from cvcistats._design.adjustments.subgroups import with_subgroups
from cvcistats._design.assembly import adjusted_source
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.fixed import FixedTransform
from cvcistats._design.formulas.formula import Scope, callers_scope
from cvcistats._design.formulas.frozen import FrozenDesign, freeze
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.formulas.r_syntax import R_FUNCTIONS
from cvcistats._design.formulas.treatment import ArmCoding
from cvcistats._design.given import labels_of
from cvcistats._design.observational import TableSource
from cvcistats._design.published import Published
from cvcistats._design.published_source import PublishedSource
from cvcistats._design.reading import make_reader
from cvcistats._design.spec import ModelSpec
from cvcistats._design.study import Source, Study
from cvcistats._design.tables.arms import within_arms
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.partitions import PartitionedTable
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.subset import within_subset
from cvcistats._design.tables.table import MemoryTable, Table
from cvcistats._fitting.description import estimator_settings
from cvcistats._results.storage.objects import StoredObject, stored_objects

_MOST_PARTITIONED_CELLS = 5_000_000


@dataclass(frozen=True, kw_only=True)
class ReaderRecord:
    formula: str  # with the terms that keywords added
    arms: ArmCoding | None
    codes: dict[str, Any]
    censoring: str | None = None  # the formula of its models of dropout


@dataclass(frozen=True, kw_only=True)
class TableRecord:
    reader: ReaderRecord
    frame: pd.DataFrame | None  # None if it is partitioned
    index: pd.Index | None
    partitions: list[pd.DataFrame] | None  # None if there are none, or they are too large
    n_rows: int | None  # to recognise a Dask frame by
    shared_arm: bool | None
    stacked_arm: bool | None
    matched: pd.DataFrame | None
    n_left_out: int
    fills: dict[str, tuple[Any, str]]
    checksums: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class DataRecord:
    """Decisions are stored, not made again, so that a later release cannot guess otherwise."""

    exp_reader: ReaderRecord
    exp: pd.DataFrame  # the complete rows
    kept: Array
    positions: Array | None
    scores: Array | None
    checksum: Array | None
    names: tuple[str, ...]  # of the sources, in order
    tables: dict[str, TableRecord]
    published: dict[str, Published]
    known_of_published: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    keywords: dict[str, Any]  # of ModelSpec, but for the objects
    objects: dict[str, StoredObject]
    outcome: str
    terms: tuple[str, ...]
    design: FrozenDesign | None
    why_no_design: str = ""
    fills: dict[str, tuple[Any, str]] = field(default_factory=dict)  # for new rows
    offset: str | None = None  # their column
    data: DataRecord | None
    is_of_estimates: bool = False  # whether `combine` made it, so that there never were any
    notes: list[Note] = field(default_factory=list)
    is_vetted: bool = False  # for people's values, when its rows were removed


def record_keywords(
    keywords: Mapping[str, Any], names: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the plain keywords, and the objects among them and among the formulas' names."""
    plain = dict(keywords)
    things = {f"keyword.{name}": plain.pop(name) for name in ("family", "loss")}
    things |= {f"formula.{k}": x for k, x in names.items() if x is not R_FUNCTIONS.get(k, names)}
    return plain, things


def table_key(source: str) -> str:
    return f"table.{source}"


def formula_names(things: dict[str, Any]) -> Scope:
    return {k.removeprefix("formula."): x for k, x in things.items() if k.startswith("formula.")}


def model_names(study: Study) -> tuple[str, tuple[str, ...]]:
    """Return the outcome and the terms of the first table, or else the experiment's outcome."""
    for source in study.tables:
        return source.cohort.reader.formula.outcome_label, source.regression.names
    return study.exp.reader.formula.outcome_label, ()


def record_study(study: Study, columns: Collection[str]) -> tuple[ModelRecord, dict[str, Any]]:
    """Return the record, with `columns` beside those that the model reads, and what to carry."""
    (record, carried), exp, tables = record_without_rows(study), study.exp, {}
    in_exp = {*exp.reader.columns, *columns}
    for source in study.tables:
        needed = {*exp.reader.columns, *columns, *source.cohort.reader.columns}
        needed |= {flag for name, (_, flag) in source.cohort.fills.items() if name in needed}
        in_exp |= needed
        tables[source.name], dask_frame = _record_table(study, source, needed)
        if dask_frame is not None:
            carried[table_key(source.name)] = dask_frame
            record.objects[table_key(source.name)] = StoredObject(
                "data_obs", "other", "a Dask frame"
            )
    published = {x.name: x.result for x in study.sources if isinstance(x, PublishedSource)}
    data = DataRecord(
        exp_reader=_record_reader(exp.reader, in_exp),
        exp=_trimmed(exp.frame, in_exp),
        kept=exp.kept,
        positions=exp.positions,
        scores=study.scores,
        checksum=_exp_checksum(study),
        names=tuple(source.name for source in study.sources),
        tables=tables,
        published=published,
        known_of_published={name: result._known for name, result in published.items()},
    )
    return replace(record, data=data, notes=study.notes), carried


def _trimmed(frame: pd.DataFrame, needed: set[str]) -> pd.DataFrame:
    return frame.loc[:, frame.columns.isin(needed)]


def _record_reader(reader: Reader, needed: set[str]) -> ReaderRecord:
    codes = {name: codes for name, codes in reader.codes.items() if name in needed}
    censoring = reader.dropout.formula.text if reader.dropout else None
    return ReaderRecord(
        formula=reader.formula.text, arms=reader.arms, codes=codes, censoring=censoring
    )


def _record_table(study: Study, source: TableSource, needed: set[str]) -> tuple[TableRecord, Any]:
    cohort, table = source.cohort, source.cohort.table
    partitions = n_rows = dask_frame = None
    if isinstance(table, PartitionedTable):
        in_use = [name for name in table.columns if name in needed]
        n_rows = sum(table.collect(len, in_use))
        if n_rows * len(in_use) <= _MOST_PARTITIONED_CELLS:
            partitions = table.collect(lambda part: part.reset_index(drop=True), in_use)
        else:
            dask_frame = table.data[in_use]
    record = TableRecord(
        reader=_record_reader(cohort.reader, needed),
        frame=None if table.frame is None else _trimmed(table.frame, needed),
        index=table.index,
        partitions=partitions,
        n_rows=n_rows,
        shared_arm=cohort.shared_arm,
        stacked_arm=cohort.reader.stacked_arm,
        matched=None if cohort.matched is None else _trimmed(cohort.matched, needed),
        n_left_out=cohort.n_left_out,
        fills=dict(cohort.fills),
        checksums=_checksums(study, source),
    )
    return record, dask_frame


def record_without_rows(study: Study) -> tuple[ModelRecord, dict[str, Any]]:
    """Return the record, and the objects to carry."""
    names = dict(study.exp.reader.formula.names)
    if dropout := study.exp.reader.dropout:
        names |= dropout.formula.names
    for reader in (source.cohort.reader for source in study.tables):
        balanced = reader.calibration.encoder.formula.names if reader.calibration else {}
        written = {k: x for k, x in balanced.items() if not isinstance(x, FixedTransform)}
        names |= {**reader.formula.names, **written}
    keywords, things = record_keywords(vars(study.spec), names)
    keywords["prognostic"] = estimator_settings(keywords["prognostic"])  # its scores are stored
    (objects, carried), (outcome, terms) = stored_objects(things), model_names(study)
    record = ModelRecord(
        keywords=keywords, objects=objects, outcome=outcome, terms=terms, design=None, data=None
    )
    if not study.tables:
        return replace(record, why_no_design="no source has rows."), carried
    if not study.tables[0].has_coefficients:  # so nothing shows the levels in its terms
        return replace(record, why_no_design="the measure has no regression."), carried
    cohort, encoder = study.tables[0].cohort, study.tables[0].design.encoder
    fills = {name: fill for name, fill in cohort.fills.items() if name in encoder.formula.uses}
    record = replace(record, fills=fills, offset=cohort.reader.extras.get("offset"))
    try:
        return replace(record, design=freeze(encoder)), carried
    except CVCIError as error:
        return replace(record, why_no_design=str(error)), carried


def rebuild_study(record: ModelRecord, things: dict[str, Any], asked_for: list[str]) -> Study:
    """`asked_for` are the objects that the caller supplied, which may not be the original ones."""
    data, names = record.data, formula_names(things)
    assert data is not None
    spec = ModelSpec(
        **record.keywords, family=things["keyword.family"], loss=things["keyword.loss"]
    )

    def reader(stored: ReaderRecord, name: str | None, columns: list[str]) -> Reader:
        of_exp = DATA_EXP, argument("formula_exp")
        source, label = of_exp if name is None else labels_of(name, len(data.names))
        formula = parse(stored.formula, label, spec.engine, names, source, columns)
        made = make_reader(spec, name, source, formula, stored.codes)
        if text := stored.censoring:
            terms = parse(text, argument("censoring"), spec.engine, names, source, columns, False)
            made = with_dropout_models(made, terms)
        return replace(made, arms=stored.arms)

    exp_reader = reader(data.exp_reader, None, list(data.exp.columns))
    exp = Experiment(
        reader=exp_reader,
        frame=data.exp,
        kept=data.kept,
        positions=data.positions,
        fills=merged(table.fills for table in data.tables.values()),
    )
    exp = with_subgroups(exp, spec.by)
    for name, known in data.known_of_published.items():
        data.published[name]._knowing(**known)
    sources: dict[str, Source] = {
        name: PublishedSource.of(name, result, exp.rows) for name, result in data.published.items()
    }
    for name, stored in data.tables.items():
        source, _ = labels_of(name, len(data.names))
        table = _stored_table(stored, source) or _dask_table(
            spec, name, stored, source, things[table_key(name)], "data_obs" in asked_for
        )
        cohort = Cohort(
            name=name,
            reader=replace(
                reader(stored.reader, name, table.columns), stacked_arm=stored.stacked_arm
            ),
            table=table,
            shared_arm=stored.shared_arm,
            matched=stored.matched,
            n_left_out=stored.n_left_out,
            fills=stored.fills,
        )
        sources[name] = adjusted_source(spec, exp, cohort, len(data.names), names, notes=[])
    ordered = [sources[name] for name in data.names]
    study = Study(spec=spec, exp=exp, sources=ordered, scores=data.scores, notes=record.notes)
    if data.checksum is not None and not is_close(_exp_checksum(study), data.checksum):
        raise not_as_fitted(asked_for)
    for each in study.tables:
        found, stored_sums = _checksums(study, each), data.tables[each.name].checksums
        if not all(is_close(found[key], sums) for key, sums in stored_sums.items()):
            raise not_as_fitted(asked_for)
    return study


def _stored_table(stored: TableRecord, source: str) -> Table | None:
    if stored.frame is not None:
        return MemoryTable(stored.frame, stored.index)
    return PartitionedTable.of_frames(stored.partitions, source) if stored.partitions else None


def _dask_table(
    spec: ModelSpec, name: str, stored: TableRecord, source: str, frame: Any, is_asked_for: bool
) -> Table:
    """Return a frame too large to store. One that the user passes again is prepared again."""
    opened = Opened.of(frame.get(name) if isinstance(frame, Mapping) else frame, source)
    if is_asked_for:
        opened = within_subset(opened, spec.setting("subset", name), callers_scope())
        if spec.control is not None and (arms := stored.reader.arms) is not None:
            opened = within_arms(opened, arms.column, (arms.treated, arms.control), set())
        opened = filled(opened, stored.fills)
    table = opened.table
    if stored.n_rows not in (None, sum(table.collect(len, table.columns[:1]))):
        raise not_as_fitted(["data_obs"])
    return table


def _exp_checksum(study: Study) -> Array:
    design, outcome = study.rows.design[:1000], study.rows.outcome[:1000]
    return np.append(np.abs(design).mean(axis=0), outcome.mean())


def _checksums(study: Study, source: TableSource) -> dict[str, Array]:
    exp, encoder, criterion = study.rows, source.design.encoder, source.cohort.reader.criterion
    in_obs = encoder.matrix(encoder.template.thinned(), encoder.source)
    outcome = exp.outcome[:1000]
    start = np.full(len(outcome), criterion.start(float(outcome.mean())))
    return {
        "centre": source.regression.centre,
        "obs": np.append(np.abs(in_obs).mean(axis=0), source.regression.typical_outcome),
        "loss": np.array([criterion.value(outcome, start).mean()]),
    }


def is_close(found: Array, stored: Array) -> bool:
    slack = 1e-7 * np.abs(stored) + 1e-12 * max(np.abs(stored).max(), 1e-3)
    return found.shape == stored.shape and bool((np.abs(found - stored) <= slack).all())


def not_as_fitted(asked_for: list[str]) -> CVCIError:
    if asked_for:
        return CVCIError(
            f"{' or '.join(map(repr, asked_for))} is not what the stored model was fitted with: "
            "it gives other values. Define it as it was for the fit."
        )
    return CVCIError(
        "The formulas no longer give the values that the stored model was fitted with. A function "
        "that they call has changed, or this release reads a term more correctly. Fit it again."
    )
