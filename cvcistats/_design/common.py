"""What the experiment and a cohort have in common: covariates, and clusters."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cvcistats._core.criterion import Criterion
from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.measures import DIFFERENCE
from cvcistats._core.phrases import DATA_EXP
from cvcistats._core.rows import Array
from cvcistats._design.cohort import Cohort
from cvcistats._design.covariates import covariate_uses
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.observational import TableSource, table_source
from cvcistats._design.tables.partitions import PartitionedRows
from cvcistats._design.tables.reader import Reader, incomplete


def common_covariates(exp: Experiment, cohort: Cohort) -> list[str]:
    """Return the covariates of either formula that both tables have."""
    in_both = set(exp.frame.columns).intersection(cohort.table.columns)
    return [name for name in covariate_uses([cohort.reader, exp.reader]) if name in in_both]


def complete_covariates(
    exp: Experiment, cohort: Cohort, purpose: str
) -> tuple[list[str], list[Note]]:
    """Return those of `common_covariates` that no row in use lacks."""
    names, reader = common_covariates(exp, cohort), cohort.reader
    gaps = set(incomplete(exp.frame, names))
    if unchecked := [name for name in names if name not in reader.required]:
        columns = [*reader.columns, *unchecked]
        gaps.update(*cohort.table.collect(partial(_gaps, reader, unchecked), columns))
    note = Message(
        "{purpose} leaves out {names} for {source}, for missing values in a table whose formula "
        "does not use it.",
        'Fill them in, or pass {missing="adjust"}.',
    ).doubt(purpose=purpose, names=listing(sorted(gaps)), source=reader.source)
    return [name for name in names if name not in gaps], [note] if gaps else []


def _gaps(reader: Reader, names: list[str], part: pd.DataFrame) -> list[str]:
    part = part.reset_index(drop=True)
    return list(incomplete(part.loc[reader.select(part)[0].index], names))


def covariate_formula(
    exp: Experiment, cohort: Cohort, text: str, label: str, scope: Scope
) -> Formula:
    """Return a formula without an outcome, once both tables are known to have its columns."""
    parsed = partial(parse, text, label, cohort.reader.formula.engine_name, scope)
    parsed(DATA_EXP, exp.table.columns, has_outcome=False)
    return parsed(cohort.reader.source, cohort.table.columns, has_outcome=False)


def covariate_reader(reader: Reader, formula: Formula) -> Reader:
    """Return a reader of the same rows, under a formula without an outcome."""
    return replace(
        reader,
        formula=formula,
        extras={role: name for role, name in reader.extras.items() if role != "offset"},
        criterion=Criterion(),
        measure=DIFFERENCE,
        subgroups=None,
    )


def both_on_design(exp: Experiment, cohort: Cohort, formula: Formula) -> TableSource:
    """Return the cohort's rows on a design of covariates, with the experiment's as shared rows."""
    cohort = replace(cohort, reader=covariate_reader(cohort.reader, formula))
    return table_source(exp, cohort, np.ones(len(exp.frame), dtype=bool), "obs")[0]


def common_clusters(exp: Experiment, source: TableSource) -> tuple[Array, Array]:
    """Return a row of the experiment and its key in the source, for each label that both have."""
    reader, own = source.cohort.reader, source.rows.own
    in_exp, in_obs = exp.reader.extras.get("groups"), reader.extras.get("groups")
    if in_exp is None or in_obs is None:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    rows = np.flatnonzero(~exp.frame[in_exp].duplicated())
    labels = pd.Index(exp.frame[in_exp].iloc[rows].astype(object), tupleize_cols=False)

    def found(part: pd.DataFrame) -> Array:
        """Return each label's place among the part's clusters, or -1."""
        clusters = pd.factorize(reader.select(part.reset_index(drop=True))[0][in_obs])[1]
        return np.asarray(
            pd.Index(clusters.astype(object), tupleize_cols=False).get_indexer(labels)
        )

    places = np.max(source.cohort.table.collect(found, reader.columns), axis=0)
    is_common = places >= 0
    if isinstance(own, PartitionedRows) and is_common.any():
        return rows[is_common], own.keys_of(pd.Series(labels[is_common]).infer_objects())
    return rows[is_common], places[is_common]


def clusters_between(exp: Experiment, sources: Sequence[TableSource]) -> list[Array]:
    """Return each source's clusters that another has and the experiment lacks.

    For each source that is (2, L): a number for the label, and its key. Each is in memory.
    """
    labels = []
    for cohort in (source.cohort for source in sources):
        column = cohort.frame[cohort.reader.extras["groups"]]
        labels.append(pd.factorize(column)[1].tolist())
    name = exp.reader.extras.get("groups")
    in_exp = set(exp.frame[name].unique()) if name else set()
    counts = Counter(label for own in labels for label in own if label not in in_exp)
    numbers = {label: i for i, label in enumerate(counts) if counts[label] > 1}
    pairs = [[(numbers[x], key) for key, x in enumerate(own) if x in numbers] for own in labels]
    return [np.array(own, dtype=int).reshape(-1, 2).T for own in pairs]
