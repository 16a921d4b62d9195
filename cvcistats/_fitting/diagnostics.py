"""Reasons to doubt a fit, and things done to it that the summary must mention."""

from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from cvcistats._combining.sources import Combination
from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.linalg import regression_squares
from cvcistats._core.log_ratios import published_doubt
from cvcistats._core.phrases import phrase
from cvcistats._core.rows import Array, Rows, is_binary
from cvcistats._design.covariates import further_covariates
from cvcistats._design.given import labels_of
from cvcistats._design.observational import TableSource
from cvcistats._design.published_source import PublishedSource
from cvcistats._design.study import Study
from cvcistats._design.tables.dropped import mostly_dropped_notes
from cvcistats._design.tables.reader import Reader
from cvcistats._experimental.scorers import FitCounts
from cvcistats._inference.bootstrap import Replicates
from cvcistats._inference.robust import RobustTest
from cvcistats._inference.skew import skewness
from cvcistats._observational.source import SourceFit, arm_sums

_FEW_CLUSTERS = 20
_FEW_EVENTS = 5
_LEAST_SKEWNESS = 1.5
_SKEW_OF_MEAN = 0.3
_EXTREME_PROPENSITY = 0.025
_LEAST_EFFECTIVE_SHARE = 0.2
_UNITS_RATIO = 30
_BALANCE_ROWS = 50_000
_IMBALANCE_PVALUE = 1e-5
_IMBALANCE_R2 = 0.02


def experiment_notes(study: Study) -> Iterator[Note]:
    exp, reader = study.rows, study.exp.reader
    yield from _size_notes(reader, int((~study.exp.kept).sum()), exp.key.max() + 1)
    survival, groups = reader.measure.needs_times, reader.subgroups
    cell = (2 * exp.subgroups + exp.treated)[exp.is_observed]
    if survival:
        events = study.exp.times.up_to(reader.horizon).event
    elif is_binary(exp.outcome):
        events = exp.outcome[exp.is_observed]
    else:
        return
    sizes, counts = np.bincount(cell), np.bincount(cell, events)
    counts = np.where(sizes, counts if survival else np.minimum(counts, sizes - counts), np.inf)
    if counts.min() < _FEW_EVENTS:
        where = ""
        if groups is not None:
            where = f" in the subgroup {groups.column} = {groups.levels[counts.argmin() // 2]!r}"
        kind = "events" if survival else "events or non-events"
        yield Message(
            "An arm of {data_exp} has only {count:.0f} {kind}{where}. The intervals rest on a "
            "normal approximation that needs more."
        ).doubt(count=counts.min(), kind=kind, where=where)


def is_continuous(study: Study) -> bool:
    """Return whether skew needs care. It cancels in a ratio, and events have their own warning."""
    measure = study.spec.chosen_measure
    return not (measure.is_ratio or measure.needs_times or is_binary(study.rows.outcome))


def skew_notes(study: Study, influence: Array, leverage: Array) -> Iterator[Note]:
    """Yield a doubt if the outcome is too skewed for so few rows.

    The units have this `influence` on the effect, and `leverage` (units, 2) in each arm.
    """
    if not is_continuous(study):
        return
    sizes, skew = np.count_nonzero(leverage, axis=0), abs(skewness(influence, leverage)[0])
    if skew > max(_LEAST_SKEWNESS, _SKEW_OF_MEAN * np.sqrt(sizes[sizes > 0].min())):
        yield Message(
            "The outcome of {data_exp} has a skewness of {skew:.1f}, counting any weights, which "
            "is much for so few rows. The intervals can then miss on one side two or three times "
            "too often.",
            'For a positive outcome, consider {measure="ratio"} or its logarithm.',
        ).doubt(skew=skew)


def source_notes(
    study: Study, source: TableSource, fit: SourceFit[Any], n_common_clusters: int
) -> Iterator[Note]:
    counts, exp, reader = fit.row_counts, study.rows, source.cohort.reader
    yield from _size_notes(reader, counts.n_dropped, len(counts.occupied))
    yield from mostly_dropped_notes(source.cohort.table, reader, counts.n_rows, counts.n_dropped)
    if source.has_coefficients:
        yield from _coefficient_notes(source, fit.aliased, study.spec.by)
    spreads = [_within_arm_spread(s) for s in (arm_sums(exp, exp.outcome.mean()), counts.arm_sums)]
    is_comparable = min(spreads) > 0 and not reader.measure.needs_times
    if spreads[1] < 1e-6 * spreads[0] and is_binary(exp.outcome) and not reader.measure.needs_times:
        yield Message(
            "In each arm of {source}, no row or every row has an event, so its estimate seems more "
            "precise than it is.",
            "Check how its outcome is coded.",
        ).doubt(source=reader.source)
    elif is_comparable and max(spreads) > _UNITS_RATIO * min(spreads):
        yield Message(
            "The outcomes look to be in different units: the standard deviation is {in_exp:.4g} in "
            "{data_exp} and {in_obs:.4g} in {source}.",
            "Put them on one scale.",
        ).doubt(in_exp=spreads[0], in_obs=spreads[1], source=reader.source)
    if n_common_clusters:
        yield Message(
            "{count:,} clusters have the same label in {data_exp} and {source}. Each counts as one "
            "cluster, which is safe even if the labels only coincide."
        ).note(count=n_common_clusters, source=reader.source)


def published_notes(study: Study, test: RobustTest) -> Iterator[Note]:
    """Say how a published number was read, where the user may have meant it otherwise."""
    for source in study.sources:
        if not isinstance(source, PublishedSource):
            continue
        result, (label, _) = source.result, labels_of(source.name, len(study.sources))
        if source.n_shared and study.exp.reader.has_exposure:
            yield Message(
                "The figure of {source} is read as the controls' rate for an exposure of 1."
            ).note(source=label)
        elif result.of == "effect" and study.spec.chosen_measure.is_ratio and not result._is_ratio:
            own = float(test.ate_exp), test.se_exp
            if doubt := published_doubt(result.estimate, result.std_err, *own, label):
                yield doubt


def weight_notes(chosen: Combination, test: RobustTest, candidates: Array | None) -> Iterator[Note]:
    """Yield a doubt if the weight adds variance. Cross-validation cannot see a source's noise."""
    weight = float(chosen.selection.weight[0])
    variance = test.variances.of(np.append(1 - weight, weight * chosen.shares[0]))
    is_fixed = candidates is not None and len(candidates) == 1
    if variance > (1 + 1e-9) * test.se_exp**2 and not is_fixed:
        yield Message(
            "At a weight of {weight:.0%}, the observational data are so noisy that an estimate "
            "with that weight fixed has {ratio:.3g} times the variance of the experiment alone.",
            'Cap the weight with {max_weight="precision"}.',
        ).doubt(weight=weight, ratio=variance / test.se_exp**2)


def _size_notes(reader: Reader, n_dropped: int, n_units: int) -> Iterator[Note]:
    if n_dropped:
        zeros = " or zero weight" if "weights" in reader.extras else ""
        yield Message("Rows of {source} dropped for missing values{zeros}: {count:,}.").note(
            source=reader.source, zeros=zeros, count=n_dropped
        )
    if "groups" in reader.extras and n_units < _FEW_CLUSTERS:
        yield Message(
            "{source} has only {count} clusters of {name!r}. Standard errors from so few tend to "
            "be too small."
        ).doubt(source=reader.source, count=n_units, name=reader.extras["groups"])


def _coefficient_notes(source: TableSource, aliased: Array, by: str | None) -> Iterator[Note]:
    encoder, names = source.design.encoder, np.array(source.rows.names)
    if aliased.any():
        say = partial(
            Message("Dropped from {label} as collinear: {terms}.").note, label=encoder.formula.label
        )
        note, bare = (
            say(terms=listing(list(dict.fromkeys(compress(x, aliased))), most=12))
            for x in (names.tolist(), encoder.shareable_names)
        )
        yield note.quoting_cells(bare)
    is_other = [len(encoder.formula.columns_of(term) - {by}) > 1 for term in encoder.terms]
    if interactions := names[encoder.is_interaction & ~aliased & is_other].tolist():
        yield Message(
            "The coefficient of {terms} comes from {source} alone: the experiment corrects only "
            "the average effect.",
            "For effects in subgroups, use {by=}.",
        ).doubt(terms=listing(interactions, most=3), source=encoder.source)


def response_notes(rows: Rows, chances: Array, covariates: list[str]) -> Iterator[Note]:
    """Yield a note on what is assumed of the missing outcomes.

    `chances` are those of each row's own state, observed or missing, given the `covariates`.
    """
    observed = rows.is_observed
    lowest = float(np.where(observed, chances, 1 - chances).min())
    text = (
        "{count:,} outcomes of {data_exp} are missing. Their rows stay in the population, assuming "
        "that the loss depends only on the arm"
    )
    text += " and on {names}, which must all date from before randomisation." if covariates else "."
    if is_poor := lowest < _EXTREME_PROPENSITY:
        text += " Some had only a {lowest:.1%} chance of an outcome, so this is an extrapolation."
    count, names = np.count_nonzero(~observed), listing(covariates, most=len(covariates))
    yield Message(text).note(is_poor, count=count, lowest=lowest, names=names)


def _within_arm_spread(sums: Array) -> float:
    counts, totals, squares = sums[sums[:, 0] > 0].T
    return float(np.sqrt(max((squares - totals**2 / counts).sum(), 0) / counts.sum()))


def balance_notes(study: Study) -> Iterator[Note]:
    """Make a score test of the treatment on the covariates, each cluster counting as one row."""
    rows = study.rows
    step = max(1, len(rows) // _BALANCE_ROWS)
    treated = rows.treated[::step] - rows.treated[::step].mean()
    if not treated.any():
        return
    design = rows.design[::step, ~rows.contrast.any(axis=0)]
    design = design - design[0]  # so that a constant becomes exactly 0
    design -= design.mean(axis=0)
    n_own = design.shape[1]
    readers = [study.exp.reader, *(source.cohort.reader for source in study.tables)]
    if further := further_covariates(study.exp.frame.iloc[::step], readers):
        design = np.vstack([design.T, *further]).T
    gram, scores = design.T @ design, treated @ design
    n_independent = min(int(rows.key.max()) + 1, len(treated))
    # formula_exp's columns are tested alone too, as many others could drown their imbalance.
    for width in dict.fromkeys([len(gram), n_own]):
        squares, rank = regression_squares(gram[:width, :width], scores[:width])
        explained = squares / float(treated @ treated)
        if not 0 < rank < n_independent - 1 or explained < _IMBALANCE_R2:
            continue
        if special.chdtrc(rank, n_independent * explained) < _IMBALANCE_PVALUE:
            yield Message(
                "The arms of {data_exp} differ far more than randomisation would allow: its "
                "covariates explain {explained:.0%} of the treatment's variance.",
                "Are {data_exp} and {data_obs} swapped? If assignment depended on covariates by "
                "design, give {propensity}.",
            ).doubt(explained=explained)
            return


def propensity_notes(propensities: Array) -> Iterator[Note]:
    low, high = float(propensities.min()), float(propensities.max())
    if min(low, 1 - high) < _EXTREME_PROPENSITY:
        yield Message(
            "Propensities in {data_exp} come near 0 or 1: they run from {low:.3g} to {high:.3g}. "
            "They are not trimmed, so a few rows may dominate the estimate."
        ).doubt(low=low, high=high)


def transport_notes(weights: Array, sampling_weights: Array) -> Iterator[Note]:
    effective, before = (w.sum() ** 2 / (w**2).sum() for w in (weights, sampling_weights))
    said = (
        "The experiment is reweighted to the population of {data_obs}. Its effective sample size "
        "is {effective:,.0f} of {count:,} rows."
    )
    if is_poor := bool(effective < _LEAST_EFFECTIVE_SHARE * before):
        said += " The overlap is poor, and the intervals may not hold."
    yield Message(said).note(is_poor, effective=effective, count=len(weights))


def fold_notes(fit_counts: FitCounts) -> Iterator[Note]:
    for kind, what in (
        ("aliased", "a column of {formula_exp} was constant or collinear, and was dropped there"),
        ("underdetermined", "there were more terms than rows; the shortest solution was used"),
        ("separated", "there was separation; outcomes were shrunk towards their arm's mean"),
    ):
        if fit_counts[kind]:
            yield Message("In {count:,} of {total:,} experimental fits {what}.").note(
                count=fit_counts[kind], total=fit_counts["fits"], what=phrase(what)
            )


def bootstrap_notes(replicates: Replicates, n_aliased: int) -> Iterator[Note]:
    n_boot, n_failed = len(replicates.ate), int((~replicates.succeeded).sum())
    failure = (
        f"{n_failed:,} of {n_boot:,} bootstrap replicates failed, because a resample lacked an arm "
        "or did not identify the effect"
    )
    if n_boot - n_failed < max(2, n_boot / 2):
        raise Message(
            "{failure}. Remove rare levels and their interactions with the treatment from the "
            "formulas, or pass {n_boot=0}."
        ).error(failure=failure)
    if n_failed:
        yield Note(f"{failure}. Inference uses the rest.", is_doubt=n_failed > n_boot / 100)
    if n_held := int((replicates.usable().n_aliased > n_aliased).sum()):
        yield Message(
            "In {count:,} replicates a rare column of {formula_obs} did not vary, and kept its "
            "estimate. Its standard error is too small."
        ).note(count=n_held)
