"""Each arm's own figure in each source, before any adjustment, reweighting or borrowing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from cvcistats._core import survival
from cvcistats._core.criterion import Deviance
from cvcistats._core.limits import LEAST_SHOWN_ROWS
from cvcistats._core.rows import Array, RowsInMemory, arm_name, is_binary
from cvcistats._core.survival import Curve, Outcome, Times, pseudo_values
from cvcistats._design.covariates import covariate_uses
from cvcistats._design.observational import TableSource
from cvcistats._design.study import Study
from cvcistats._design.tables.outcomes import read_outcome
from cvcistats._design.tables.partitions import PartitionedRows
from cvcistats._design.tables.reader import Reader
from cvcistats._observational.source import RowCounts

_BUCKETS = 4096  # of clusters, in a partitioned source
_SURVIVAL_FIGURES: dict[Outcome, str] = {
    survival.time_survived: "restricted mean time",
    survival.has_survived: "survival",
    survival.had_event: "cumulative incidence",
    survival.time_lost: "restricted mean time lost",
}


@dataclass(frozen=True)
class Arm:
    source: str
    arm: str  # "treated" or "control", or "all" if there is no treatment
    nobs: float  # rows with an outcome; NaN for a published figure without counts
    events: float = np.nan
    estimate: float = np.nan
    std_err: float = np.nan


@dataclass(frozen=True, kw_only=True)
class Arms:
    figure: str  # what the estimates are, such as "risk"
    rows: list[Arm]
    # What the effects allow for and these figures do not, by table
    covariates: dict[str, list[str]]
    reweighted: list[str]


def describe_arms(study: Study, counts: Sequence[RowCounts] | None = None) -> Arms:
    """Return the arms' figures. The fit's `counts` of each source may save a scan of its rows."""
    exp = study.exp
    figure = _figure_name(study)
    rows: list[Arm] = []
    for index, source in enumerate(study.sources):
        if isinstance(source, TableSource):
            rows += _of_table(source, figure, counts[index] if counts else None)
        elif (result := source.result).of == "control":
            arm = "control" if exp.has_arms else "all"
            counted = result._n, float(np.round(result._n * result.estimate))
            rows.append(Arm(source.name, arm, *counted, result.estimate, result.std_err))
    rows = [replace(x, source=apart_from_experiment(x.source)) for x in rows]
    outcome = exp.rows.outcome[exp.rows.is_observed]
    if exp.reader.measure.needs_times:
        rows[:0] = _of_times("data_exp", exp.reader, exp.followed, exp.times, outcome)
    else:
        rows[:0] = _of_rows("data_exp", exp.reader, exp.followed, outcome, figure)
    readers = {"data_exp": exp.reader}
    readers |= {apart_from_experiment(x.name): x.cohort.reader for x in study.tables}
    return Arms(
        figure=figure,
        # The figures of a tiny arm would give away its people's values.
        rows=[Arm(x.source, x.arm, x.nobs) if x.nobs < LEAST_SHOWN_ROWS else x for x in rows],
        covariates={name: list(covariate_uses([reader])) for name, reader in readers.items()},
        reweighted=[name for name, reader in readers.items() if reader.calibration],
    )


def apart_from_experiment(name: str) -> str:
    """Return a source's name, in a form that cannot be taken for the experiment's."""
    return f"data_obs[{name!r}]" if name == "data_exp" else name


def _figure_name(study: Study) -> str:
    reader, rows = study.exp.reader, study.exp.rows
    if reader.measure.needs_times:
        outcome = reader.measure.uncensored
        return "median time" if outcome is None else _SURVIVAL_FIGURES[outcome]
    family = reader.criterion.family if isinstance(reader.criterion, Deviance) else None
    if reader.has_exposure or any(x.cohort.reader.has_exposure for x in study.tables):
        return "rate"
    if is_binary(rows.outcome[rows.is_observed]):
        return "risk"
    return (
        "mean count" if isinstance(family, families.Poisson | families.NegativeBinomial) else "mean"
    )


def _of_table(source: TableSource, figure: str, counts: RowCounts | None) -> Iterator[Arm]:
    reader, table, own = source.cohort.reader, source.cohort.table, source.regression.own
    centre = 0.0 if figure == "rate" else source.rows.typical_outcome
    if counts and not (reader.extras or reader.measure.needs_times):
        n, total, squares = counts.arm_sums.T
        centre = source.rows.typical_outcome
        sums = np.transpose([n, total + n * centre, n, total, n, squares, total, n])
    elif isinstance(own, PartitionedRows):
        parts = table.collect(partial(_of_partition, own, reader, figure, centre), reader.columns)
        has_clusters = "groups" in reader.extras
        sums = _sums(pd.concat(parts).groupby(level=0).sum()) if has_clusters else np.sum(parts, 0)
    else:
        assert isinstance(own, RowsInMemory)
        frame, outcome = source.cohort.frame, own.rows.outcome
        if reader.measure.needs_times:
            return _of_times(source.name, reader, frame, source.cohort.times, outcome)
        return _of_rows(source.name, reader, frame, outcome, figure)
    return _from_sums(source.name, reader, figure, sums, centre)


def _of_rows(
    name: str, reader: Reader, frame: pd.DataFrame, outcome: Array, figure: str
) -> Iterator[Arm]:
    centre = 0.0 if figure == "rate" else float(outcome.mean())
    keys = reader.keys(frame) if "groups" in reader.extras else None
    units = _units(reader, frame, outcome, figure, centre, keys)
    return _from_sums(name, reader, figure, _sums(units), centre)


def _of_partition(
    own: PartitionedRows, reader: Reader, figure: str, centre: float, part: pd.DataFrame
) -> Any:
    """Return the partition's sums, or its units if clusters may go on in other partitions."""
    frame, groups = reader.select(part.reset_index(drop=True))[0], reader.extras.get("groups")
    keys = (own.keys_of(frame[groups]) % _BUCKETS).astype(int) if groups else None
    units = _units(reader, frame, read_outcome(reader, frame), figure, centre, keys)
    return units if groups else _sums(units)


def _units(
    reader: Reader,
    frame: pd.DataFrame,
    outcome: Array,
    figure: str,
    centre: float,
    keys: Array | None,
) -> pd.DataFrame:
    """Return the totals of each row, or of each cluster in each arm. A treated index is odd."""
    weights, treated = reader.sampling_weights(frame), reader.treated(frame).astype(int)
    exposure = np.exp(reader.offset(frame)) if figure == "rate" else 1.0
    columns = {
        "n": 1,
        "events": outcome,
        "y": weights * (outcome - centre),
        "x": weights * exposure,
    }
    if keys is None:
        return pd.DataFrame(columns, treated)
    return pd.DataFrame(columns, 2 * keys + treated).groupby(level=0).sum()


def _sums(units: pd.DataFrame) -> Array:
    """Return each arm's rows, events and units, and the units' sums of y, x, yy, xy and xx."""
    is_treated, sums = (units.index.to_numpy() & 1).astype(bool), []
    for rows in map(np.flatnonzero, (~is_treated, is_treated)):
        n, events, y, x = (units[name].to_numpy().take(rows) for name in units)
        sums.append([n.sum(), events.sum(), len(n), y.sum(), x.sum(), y @ y, x @ y, x @ x])
    return np.array(sums)


def _from_sums(name: str, reader: Reader, figure: str, sums: Array, centre: float) -> Iterator[Arm]:
    """Yield each arm's ratio of totals, with the linearised standard error of a survey's."""
    for treated in True, False:
        n, events, n_units, y, x, yy, xy, xx = sums[int(treated)]
        if n:
            ratio, is_count = y / x, figure != "mean" and abs(events - round(events)) < 1e-4
            squares = max(yy - 2 * ratio * xy + ratio**2 * xx, 0)
            error = np.sqrt(squares * n_units / (n_units - 1)) / x if n_units > 1 else np.nan
            events = round(events) if is_count else np.nan
            yield Arm(name, _label(reader, treated), int(n), events, centre + ratio, error)


def _label(reader: Reader, treated: bool) -> str:
    return arm_name(treated) if reader.arms else "all"


def _of_times(
    name: str, reader: Reader, frame: pd.DataFrame, times: Times, fitted: Array
) -> Iterator[Arm]:
    """Yield the arms' figures, given the times and outcomes of the fit, which may be adjusted."""
    times = replace(times, weights=reader.sampling_weights(frame))
    treated, keys, outcome = reader.treated(frame), reader.keys(frame), reader.measure.uncensored
    for arm in True, False:
        if len(rows := np.flatnonzero(treated == arm)):
            own = times[rows]
            if outcome is None:
                found = _median(own, keys[rows])
            elif reader.calibration or reader.subgroups or reader.dropout:
                found = _mean(pseudo_values(own, reader.horizon, outcome), own, keys[rows])
            else:
                found = _mean(fitted[rows], own, keys[rows])
            events = int(own.up_to(reader.horizon).event.sum())
            yield Arm(name, _label(reader, arm), len(rows), events, *found)


def _mean(values: Array, times: Times, keys: Array) -> tuple[float, float]:
    """Return the mean of pseudo-values, and its standard error, which is Greenwood's if plain."""
    shares = times.weights / times.weights.sum()
    mean, is_one_cluster = shares @ values, keys.min() == keys.max()
    error = np.linalg.norm(np.bincount(keys, shares * (values - mean)))
    return float(mean), np.nan if is_one_cluster else float(error)


def _median(times: Times, keys: Array) -> tuple[float, float]:
    """Return the time by which half have had the event, and Woodruff's standard error of it.

    Either is NaN if the curve does not go far enough.
    """
    curve = Curve.of(times)
    jumps = curve.jumps(times.weights * times.event)
    steps, incidence = curve.time[jumps > 0], jumps[jumps > 0].cumsum()

    def quantile(share: float) -> float:
        """Return the middle of the stretch on which the curve equals this share, as R does."""
        first, last = np.searchsorted(incidence, [share - 1e-10, share + 1e-10])
        ends = np.append(steps, curve.time[-1])
        return float(ends[first] + ends[last]) / 2 if first < len(steps) else np.nan

    if np.isnan(median := quantile(0.5)):
        return np.nan, np.nan
    _, error = _mean(pseudo_values(times, median, survival.had_event), times, keys)
    score = special.ndtri(0.975)
    return median, (quantile(0.5 + score * error) - quantile(0.5 - score * error)) / (2 * score)
