"""How far each source's covariates are from the experiment's, before and after `reweight`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.limits import LEAST_SHOWN_ROWS, MOST_COLUMNS
from cvcistats._core.phrases import DATA_EXP
from cvcistats._core.rows import Array
from cvcistats._design.common import common_covariates
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.columns import Contents, distinct, is_missing, ordered_levels, plain
from cvcistats._design.formulas.formula import Use, missing_column
from cvcistats._design.observational import TableSource
from cvcistats._design.people import person_column
from cvcistats._design.study import Study
from cvcistats._design.tables.frames import check_unrepeated
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.sharing import is_hashable
from cvcistats._design.tables.table import Table
from cvcistats._report.described_terms import DescribedTerm, described_terms

# For each number, and each level of a factor: (before and after, 4) weight, total, squares, people.
Sums = dict[tuple[str, Any], Array]
_NUMBER = object
_POOLED = "rare levels"


class NoCovariatesError(CVCIError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "balance compares the formulas' covariates that both data_exp and data_obs have, and "
            "there are none. Add one to a formula; a Published result has no rows to compare."
        )


def balance_table(study: Study, covariates: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Return the table of `CVCIResults.balance`, by default for the formulas' covariates."""
    chosen = None if covariates is None else _checked(study, covariates)
    tables = {source.name: _of_source(study.exp, source, chosen) for source in study.tables}
    if not any(len(table) for table in tables.values()):
        raise NoCovariatesError
    if len(study.sources) == 1:
        return next(iter(tables.values()))
    return pd.concat({k: x for k, x in tables.items() if len(x)}, names=["source"])


def _checked(study: Study, covariates: Any) -> list[str]:
    """Return the names, once the experiment and at least one source are known to have each."""
    is_one = isinstance(covariates, str) or not isinstance(covariates, Iterable)
    names = [covariates] if is_one else list(covariates)
    if not names or not all(isinstance(name, str) for name in names):
        raise Message("{covariates} must be the name of a column, or a list of names.").error()
    if not study.tables:
        raise NoCovariatesError
    for name in names:
        if name not in study.exp.frame:
            raise missing_column(DATA_EXP, name, study.exp.table.columns)
        if not any(name in source.cohort.table.columns for source in study.tables):
            cohort = study.tables[0].cohort
            raise missing_column(cohort.reader.source, name, cohort.table.columns)
    _check_columns(study.exp.table, DATA_EXP, names, refuses_times=True)
    for name in names:
        if np.count_nonzero(~is_missing(study.exp.frame[name])) < LEAST_SHOWN_ROWS:
            raise Message(
                "Column {name!r} of {data_exp} has too few values to describe.", "Leave it out."
            ).error(name=name)
    return list(dict.fromkeys(names))


def _check_columns(table: Table, source: str, names: list[str], refuses_times: bool) -> None:
    """Refuse a column that has neither a mean nor levels."""

    def check(part: pd.DataFrame) -> None:
        for name in names:
            if not is_hashable(part[name]):
                what = "lists or other collections"
            elif refuses_times and _holds_times(part[name]):
                what = "dates or times"
            else:
                continue
            raise Message(
                "Column {name!r} of {source} holds {what}.",
                "Convert it to one number or label in each row.",
            ).error(name=name, source=source, what=what)

    check_unrepeated(table.columns, names, source)
    if names:
        table.collect(check, names)


def _holds_times(column: pd.Series) -> bool:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return (column.cat.categories if is_categorical else column).dtype.kind in "mM"


def _of_source(
    experiment: Experiment, source: TableSource, chosen: list[str] | None
) -> pd.DataFrame:
    reader, exp = source.cohort.reader, experiment.frame
    columns, terms, factors = _described(experiment, source, chosen)
    unchecked = [name for name in columns if chosen or name not in reader.columns]
    _check_columns(source.cohort.table, reader.source, unchecked, refuses_times=bool(chosen))
    shown = {name: _values(exp, name, term) for name, term in terms.items()}
    shown = {name: values for name, values in shown.items() if values is not None}
    centres = {x: float(plain(shown[x].dropna()).mean()) for x in shown if x not in factors}
    summarise = partial(_sums, {name: terms[name] for name in shown}, centres)
    in_exp = summarise(exp, np.array([experiment.rows.weights] * 2))
    in_obs: Sums = {}
    for part in source.cohort.table.collect(
        partial(_of_partition, reader, summarise), [*reader.columns, *columns]
    ):
        for key, sums in part.items():
            in_obs[key] = in_obs.get(key, 0) + sums

    labelled = {name: terms[name] for name in shown if name in factors}
    for side, totals in (experiment, in_exp), (source.cohort, in_obs):
        if labelled and (person := person_column(experiment, side.reader)):
            counts = _count_people(side.table, side.reader, person, labelled, columns)
            for key, count in counts.items():
                totals[key][:, 3] = count

    for name in centres if chosen else ():
        if np.isnan(in_obs[name, _NUMBER]).any():
            raise Message(
                "Column {name!r} holds numbers in {data_exp}, but text in {source}.",
                "Code it alike in both.",
            ).error(name=name, source=reader.source)
    for totals in in_exp, in_obs:
        _hide_sparse(totals)

    rows = {}
    for name, values in shown.items():
        levels: list[Any] = [_NUMBER]
        if name in factors:
            own = ordered_levels([Contents.of(values.dropna(), [Use.FACTOR])])
            levels = _pool_rare_levels(name, own, in_exp, in_obs)
        for level in levels[:MOST_COLUMNS]:
            (exp_means, exp_variances), (means, variances) = (
                _moments(x, name, level) for x in (in_exp, in_obs)
            )
            spread, gaps = np.sqrt((exp_variances[0] + variances[0]) / 2), means - exp_means[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                differences = np.where(np.abs(gaps) <= 1e-12 * spread, 0, gaps / spread)
            means, exp_mean = means + centres.get(name, 0), exp_means[0] + centres.get(name, 0)
            label = name if level is _NUMBER else f"{name}[{level}]"
            rows[label] = [exp_mean, means[0], differences[0], means[1], differences[1]]
    labels = ["mean_exp", "mean_obs", "std_diff", "mean_obs_weighted", "std_diff_weighted"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="covariate"), labels)
    return table if reader.calibration else table[labels[:3]]


def _described(
    experiment: Experiment, source: TableSource, chosen: list[str] | None
) -> tuple[list[str], dict[str, DescribedTerm | None], set[str]]:
    """Return the columns to read, what to describe (None for a column), and which are factors.

    Text and dates that only expressions read may be people's own, so their terms stand for them.
    """
    encoders = [source.design.encoder, experiment.design.encoder]
    columns = common_covariates(experiment, source.cohort)
    if calibration := source.cohort.reader.calibration:
        encoders.append(calibration.encoder)
        columns = list(dict.fromkeys([*columns, *calibration.encoder.schema.columns]))
    if chosen is not None:
        columns = [name for name in chosen if name in source.cohort.table.columns]
    terms, factors = dict[str, DescribedTerm | None](), set()
    for name in columns:
        uses = {use for encoder in encoders for use in encoder.formula.uses.get(name, ())}
        kind = plain(experiment.frame[name].dropna()).dtype.kind
        if chosen or kind in "biuf" or (uses & {Use.BARE, Use.FACTOR} and kind not in "mM"):
            terms[name] = None
            if Use.FACTOR in uses or kind not in "biuf":
                factors.add(name)
        else:
            for encoder in encoders:
                terms |= described_terms(encoder, [name], columns)
    return columns, terms, factors | {name for name, x in terms.items() if x and x.is_factor}


def _values(frame: pd.DataFrame, name: str, term: DescribedTerm | None) -> Any:
    return frame[name] if term is None else term.values(frame)


def _count_people(
    table: Table,
    reader: Reader,
    person: str,
    factors: dict[str, DescribedTerm | None],
    columns: list[str],
) -> dict[tuple[str, Any], int]:
    """Return how many people have each level, counted at least as far as it takes to be shown."""

    def holders(part: pd.DataFrame) -> list[tuple[tuple[str, Any], Any]]:
        rows, found = _used_rows(reader, part), []
        for name, term in factors.items():
            if len(rows) and (column := _values(rows, name, term)) is not None:
                column = plain(column[~is_missing(column)])
                codes, levels = distinct(column)
                for code, own in rows[person].loc[column.index].groupby(codes):
                    key = name, levels[cast(int, code)]
                    found += [(key, x) for x in own.unique()[:LEAST_SHOWN_ROWS]]
        return found

    parts = table.collect(holders, [*reader.columns, *columns])
    return Counter(key for key, _ in set().union(*parts))


def _hide_sparse(totals: Sums) -> None:
    """Blank each covariate that few rows have a value of, since its mean could be a person's."""
    counts: Counter[str] = Counter()
    for (name, _), sums in totals.items():
        counts[name] += sums[0, 3]
    for name, count in counts.items():
        if count < LEAST_SHOWN_ROWS:
            totals[name, _NUMBER] = np.full((2, 4), np.nan)


def _pool_rare_levels(name: str, own: tuple[Any, ...], *tables: Sums) -> list[Any]:
    """Return a factor's levels, and merge the sums of those with few people in both tables."""
    found = (x for sums in tables for k, x in sums if k == name and x is not _NUMBER)
    kept, empty = [], np.zeros((2, 4))
    pooled = [empty for _ in tables]
    for level in dict.fromkeys([*own, *found]):
        each = [sums.get((name, level), empty) for sums in tables]
        if sum(x[0, 3] for x in each) >= LEAST_SHOWN_ROWS and level != _POOLED:
            kept.append(level)
        else:
            pooled = [total + x for total, x in zip(pooled, each, strict=True)]
    for sums, total in zip(tables, pooled, strict=True):
        sums[name, _POOLED] = total
    return [*kept, _POOLED] if np.any(pooled) else kept


def without_rare_levels(table: pd.DataFrame, n_exp: int, n_obs: int) -> pd.DataFrame:
    """Return a table that an older release stored, without the levels that have few rows."""
    is_level = table.index.get_level_values("covariate").str.endswith("]")
    n_rows = (n_exp * table["mean_exp"] + n_obs * table["mean_obs"]).round()
    return table[~(is_level & n_rows.between(0, LEAST_SHOWN_ROWS - 1))]


def _used_rows(reader: Reader, part: pd.DataFrame) -> pd.DataFrame:
    part = part.reset_index(drop=True)
    return part.loc[reader.select(part)[0].index]


def _of_partition(reader: Reader, summarise: "partial[Sums]", part: pd.DataFrame) -> Sums:
    rows = _used_rows(reader, part)
    return (
        summarise(rows, np.array([reader.sampling_weights(rows), reader.weights(rows)]))
        if len(rows)
        else {}
    )


def _sums(
    terms: dict[str, DescribedTerm | None],
    centres: dict[str, float],
    frame: pd.DataFrame,
    weights: Array,
) -> Sums:
    sums: Sums = {}
    frame = frame.reset_index(drop=True)
    for name, term in terms.items():
        column = _values(frame, name, term)
        if column is None or (name in centres and _holds_times(column)):
            sums[name, _NUMBER] = np.full((2, 4), np.nan)
            continue
        column = plain(column[~is_missing(column)])
        used = weights[:, column.index]
        if name in centres:
            values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float) - centres[name]
            moments = used @ np.vander(values, 3, increasing=True)
            sums[name, _NUMBER] = np.column_stack([moments, [len(values)] * 2])
            continue
        codes, levels = distinct(column)
        sums[name, _NUMBER] = np.outer(used.sum(axis=1), [1, 0, 0, 0])
        totals = np.transpose([np.bincount(codes, each, len(levels)) for each in used])
        for level, total, count in zip(levels, totals, np.bincount(codes), strict=True):
            sums[name, level] = np.outer(total, [0, 1, 1, 0]) + np.array([0, 0, 0, count])
    return sums


def _moments(sums: Sums, name: str, level: Any) -> tuple[Array, Array]:
    weight, total, squares, _ = (
        sums[name, _NUMBER] + (level is not _NUMBER) * sums.get((name, level), 0)
    ).T
    with np.errstate(invalid="ignore"):
        return total / weight, np.maximum(squares / weight - (total / weight) ** 2, 0)
