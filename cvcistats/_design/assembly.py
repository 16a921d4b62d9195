"""From the keywords and the data to a study, step by step."""

from dataclasses import replace
from itertools import chain
from typing import Any

from cvcistats._core.conflicts import refuse_conflicts
from cvcistats._core.errors import Note
from cvcistats._design.adjustments.censoring import censoring_notes
from cvcistats._design.adjustments.exposure import family_for_rates
from cvcistats._design.adjustments.reweighting import reweighted
from cvcistats._design.adjustments.subgroups import with_covered_subgroups, with_subgroups
from cvcistats._design.checks.attrition import attrition_notes
from cvcistats._design.checks.labels import label_notes
from cvcistats._design.checks.overlap import experiment_overlap_notes, repeated_row_notes
from cvcistats._design.checks.sampled import sampled_notes
from cvcistats._design.checks.survival import survival_notes
from cvcistats._design.checks.terms import outcome_scale_notes, term_notes
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.follow_up import short_sources
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.given import labels_of, named_sources
from cvcistats._design.observational import TableSource, table_source
from cvcistats._design.preparation import chosen_measure, open_tables, prepare
from cvcistats._design.published import Published
from cvcistats._design.published_source import PublishedSource, check_published
from cvcistats._design.reading import read_tables
from cvcistats._design.spec import ModelSpec
from cvcistats._design.study import Source, Study
from cvcistats._design.tables.partitions import PartitionedRows
from cvcistats._design.tables.prepared import Prepared


def build_study(spec: ModelSpec, data_exp: Any, data_obs: Any, scope: Scope) -> Study:
    """Return the experiment and the sources as arrays, with the notes on what was done to them."""
    given = named_sources(data_obs)
    tables = open_tables(spec, data_exp, given, scope)
    spec = replace(spec, measure=chosen_measure(spec.measure, tables))
    return _study(spec, tables, given, scope)


def _study(spec: ModelSpec, opened: list[Prepared], given: dict[str, Any], scope: Scope) -> Study:
    results = [data if isinstance(data, Published) else None for data in given.values()]
    refuse_conflicts(spec.options(bool(opened[0].treatment), results))
    tables, treated = prepare(spec, opened, scope)
    exp, cohorts, notes = read_tables(spec, tables, treated)
    if short := short_sources(exp, cohorts, len(given)):
        # Begin again, so that they shape nothing, such as the values that are filled in.
        given = {name: data for name, data in given.items() if name not in short}
        study = _study(spec, [x for x in opened if x.name not in short], given, scope)
        return replace(study, notes=[*chain(*short.values()), *study.notes])
    family, rate_notes = family_for_rates(spec, exp)
    if family is not None:
        study = _study(replace(spec, family=family), opened, given, scope)
        return replace(study, notes=[*study.notes, *rate_notes])
    notes += [*rate_notes, *spec.key_notes([cohort.name for cohort in cohorts])]

    for cohort, table in zip(cohorts, tables[1:], strict=True):
        notes += outcome_scale_notes(exp.reader.formula, cohort.reader.formula)
        notes += experiment_overlap_notes(exp, cohort, tables[0].opened, table.opened)
    notes += label_notes([(exp.reader, exp.table), *((x.reader, x.table) for x in cohorts)])
    notes += attrition_notes(exp, cohorts, tables[0].opened.frame)
    notes += survival_notes(exp, cohorts, spec.by)

    exp = with_subgroups(exp, spec.by)
    notes += term_notes(exp.design, exp.reader, exp.table, exp.fills)
    sources: dict[str, Source] = {}
    for cohort in cohorts:
        sources[cohort.name] = source = adjusted_source(spec, exp, cohort, len(given), scope, notes)
        notes += term_notes(source.design, cohort.reader, cohort.table, cohort.fills)
    for name, result in zip(given, results, strict=True):
        if result is not None:
            label, _ = labels_of(name, len(given))
            check_published(result, label, exp)
            sources[name] = PublishedSource.of(name, result, exp.rows)
    notes += repeated_row_notes(cohorts) + sampled_notes(exp, cohorts)
    tabled = [x.cohort.reader for x in sources.values() if isinstance(x, TableSource)]
    notes += censoring_notes([exp.reader, *tabled])
    return Study(spec=spec, exp=exp, sources=[sources[name] for name in given], notes=notes)


def adjusted_source(
    spec: ModelSpec,
    exp: Experiment,
    cohort: Cohort,
    n_sources: int,
    scope: Scope,
    notes: list[Note],
) -> TableSource:
    """Return the cohort's arrays under `by` and `reweight`, and add to `notes` what was done."""
    cohort, subgroup_notes = with_covered_subgroups(exp, cohort)
    cohort, weight_notes = reweighted(spec, exp, cohort, scope)
    source, row_notes = table_source(exp, cohort, cohort.shared(exp), spec.target)
    notes += subgroup_notes + weight_notes + row_notes
    # Several sources are weighted by their variances, which depend on how rows fall into buckets.
    if n_sources > 1 and isinstance(own := source.rows.own, PartitionedRows):
        return replace(source, rows=replace(source.rows, own=own.numbered()))
    return source
