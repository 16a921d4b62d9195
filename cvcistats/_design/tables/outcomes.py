"""Evaluate a formula's left side: a number for each row, or a time and an event."""

import re

import numpy as np
import pandas as pd

from cvcistats._core.censoring import Dropout
from cvcistats._core.censoring_weights import UNWEIGHTED, CensoringWeights
from cvcistats._core.errors import Message
from cvcistats._core.measures import default_measure
from cvcistats._core.phrases import DATA_EXP, phrase
from cvcistats._core.rows import Array
from cvcistats._core.survival import ROUNDING, SINGLE_PRECISION_ROUNDING, Times
from cvcistats._design.tables.expression import Expression, Role
from cvcistats._design.tables.reader import Reader

_MOST_CAUSES = 10
_CENSORED = re.compile(r"cnsr|censor|(\b|os|pfs|dfs|efs|is)cens(d|ed|ur\w*|fl|flag|ind)?\b")
_NEGATED = re.compile(r"(un|\b(is ?)?(no|non|not|never) ?)(cnsr|cens)")


def read_outcome(reader: Reader, frame: pd.DataFrame, times: Times | None = None) -> Array:
    """Return the left side: 0 if the formula has none, and the arm's median where it is missing.

    The `times` of the rows that have an outcome are read here, unless they are at hand.
    """
    if not reader.formula.outcome or not len(frame):
        return np.zeros(len(frame))
    if (observed := reader.observed(frame)) is None:
        return _known_outcome(reader, frame, times)
    outcome, treated = np.zeros(len(frame)), reader.treated(frame)
    if set(treated[observed]) != set(treated):
        raise Message(
            "The outcome {name!r} is missing in a whole arm of {source}, so nothing can be "
            "adjusted. Check the column."
        ).error(name=reader.formula.outcome_label, source=reader.source)
    outcome[observed] = _known_outcome(reader, frame[observed], times)
    for arm in np.unique(treated):
        known = np.sort(outcome[observed & (treated == arm)])
        outcome[~observed & (treated == arm)] = known[len(known) // 2]
    return outcome


def _known_outcome(reader: Reader, frame: pd.DataFrame, times: Times | None) -> Array:
    formula, measure = reader.formula, reader.measure
    if measure.from_times is None:
        expression = _expression(reader, formula.outcome, "outcome")
        outcome = expression.numbers(frame)
        where = phrase("{what} of {source}", what=expression.what, source=reader.source)
        reader.criterion.check_outcome(outcome, where)
        return outcome
    times, treated = times or read_times(reader, frame), reader.treated(frame)
    groups = reader.subgroup_codes(frame)
    # A source's joint model must wait for the rows that it borrows.
    if measure.is_joint and reader.source == DATA_EXP:
        weights = censoring_weights(reader, frame, times)
        return joint_outcomes(reader, times, treated, groups, weights)
    outcome, cells = np.empty(len(frame)), 2 * groups + treated
    models = dropout_models(reader, frame, times)
    for cell in pd.unique(cells):
        rows = np.flatnonzero(cells == cell)
        if measure.uncensored and (model := models.get(cell)) and model.can_be_fitted:
            outcome[rows] = model.transformed(measure.uncensored)
        else:
            outcome[rows] = measure.from_times(times[rows], reader.horizon)
    return outcome


def dropout_models(reader: Reader, frame: pd.DataFrame, times: Times) -> dict[int, Dropout]:
    """Return the model of each cell, which is 2 * subgroup + arm, if censoring is adjusted."""
    if reader.dropout is None:
        return {}
    cells = 2 * reader.subgroup_codes(frame) + reader.treated(frame)
    return reader.dropout.of(frame, times, cells, reader.horizon)


def censoring_weights(reader: Reader, frame: pd.DataFrame, times: Times) -> CensoringWeights:
    """Return the rows' weights in the risk sets, which are 1 where there is no model of dropout."""
    schedules, of_row, risks = [UNWEIGHTED], np.zeros(len(frame), np.intp), np.ones(len(frame))
    cells = 2 * reader.subgroup_codes(frame) + reader.treated(frame)
    for cell, model in dropout_models(reader, frame, times).items():
        if model.can_be_fitted:
            of_row[cells == cell], risks[cells == cell] = len(schedules), model.risks
            schedules.append(model.schedule)
    return CensoringWeights(tuple(schedules), of_row, risks)


def joint_outcomes(
    reader: Reader, times: Times, treated: Array, groups: Array, censoring: CensoringWeights
) -> Array:
    """Return the outcomes that a model of both arms gives, fitted in each subgroup."""
    assert reader.measure.from_both_arms is not None
    outcome, times = np.zeros(len(treated)), times.up_to(reader.horizon)
    for group in np.unique(groups[groups >= 0]):
        # A slice copies nothing.
        rows = slice(None) if reader.subgroups is None else groups == group
        found = reader.measure.from_both_arms(times[rows], treated[rows], censoring[rows])
        if found is None:
            where = reader.subgroups and f" in the subgroup {reader.subgroups.levels[group]!r}"
            raise Message(
                "The hazard ratio of {source}{where} is 0 or infinite: an arm has no events while "
                "the other is at risk. Use {measure=other}."
            ).error(
                source=reader.source,
                where=where or "",
                other=default_measure(True, reader.formula.has_competing),
            )
        outcome[rows] = found
    return outcome


def read_times(reader: Reader, frame: pd.DataFrame) -> Times:
    """Return the times and events of rows that all have an outcome."""
    code = reader.formula.survival[0]
    events, _ = read_events(reader, frame)
    values = _expression(reader, code, "time").numbers(frame)
    times = Times(
        values, events, np.asarray(reader.weights(frame)), _competing(reader, frame, events)
    )
    times = times.tied(reader.horizon, time_rounding(reader, frame))
    if n_negative := np.count_nonzero(times.time < 0):
        raise Message(
            "The time {code!r} of {source} is negative in {count:,} rows, down to {least:g}. Times "
            "count from the start of follow-up: correct or drop those rows."
        ).error(code=code, source=reader.source, count=n_negative, least=values.min())
    return times


def time_rounding(reader: Reader, frame: pd.DataFrame) -> float:
    """Return the share by which two of these times may differ through rounding alone."""
    types = (frame[name].dtype for name in reader.formula.reads[reader.formula.survival[0]])
    is_single = any(x.kind == "f" and getattr(x, "itemsize", 8) < 8 for x in types)
    return SINGLE_PRECISION_ROUNDING if is_single else ROUNDING


def read_events(reader: Reader, frame: pd.DataFrame) -> tuple[Array, bool]:
    """Return whether each row had the event, and whether that was coded as R's 1 and 2."""
    code = reader.formula.survival[1]
    values = _expression(reader, code, "event").numbers(frame)
    is_one, is_two = values == 1, values == 2
    if (is_one | (values == 0)).all():
        return is_one, False
    if (is_one | is_two).all():
        return is_two, True
    found = [f"{value:g}" for value in np.unique(values)]
    if len(found) > _MOST_CAUSES:
        raise Message(
            "The event {code!r} of {source} has {count:,} values, but must be 0/1, boolean or 1/2. "
            "The order is Surv(time, event)."
        ).error(code=code, source=reader.source, count=len(found))
    for name in filter(suggests_censoring, reader.formula.reads[code]):
        if frame[name].isin([0]).any():
            raise Message(
                "The event {code!r} of {source} has the values {found}. By its name, 0 in {name} "
                "is the event and the others are reasons for censoring.",
                "If so, write Surv(time, {name} == 0).",
            ).error(
                code=code,
                source=reader.source,
                found=", ".join(found),
                name=reader.formula.quoted(name),
            )
    text = "The event {code!r} of {source} has the values {found}"
    remedy = "Say which value is the event, as in Surv(time, {code} == {last})."
    if len(found) > 2 and not reader.formula.has_competing:
        text += ", which suggests competing risks"
        remedy = (
            "Say which is the event and which rule it out, as in Surv(time, {code} == {event}, "
            "competing={code} {others}). The rest count as censored."
        )
    raise Message(text + ". It must be 0/1, boolean or 1/2.", remedy).error(
        code=code,
        source=reader.source,
        found=", ".join(found),
        last=found[-1],
        event=found[:2][-1],
        others=f"== {found[-1]}" if len(found) == 3 else f"> {found[:2][-1]}",
    )


def _competing(reader: Reader, frame: pd.DataFrame, events: Array) -> Array | None:
    """Return whether each row had a competing event, if the formula has one."""
    if not reader.formula.has_competing:
        return None
    code = reader.formula.survival[2]
    values = _expression(reader, code, "competing event").numbers(frame)
    about = {"code": code, "source": reader.source}
    if len(others := values[(values != 0) & (values != 1)]):
        raise Message(
            "The competing event {code!r} of {source} has the value {value:g}. It must be 0/1 or "
            "boolean.",
            "Say which value it is, as in competing={code} == {value:g}.",
        ).error(value=others[0], **about)
    if n_both := np.count_nonzero(events & (values == 1)):
        raise Message(
            "{count:,} rows of {source} have both the event {event!r} and the competing event "
            "{code!r}.",
            "Mark only the one that came first, and give its time.",
        ).error(count=n_both, event=reader.formula.survival[1], **about)
    return np.asarray(values == 1)


def suggests_censoring(name: str) -> bool:
    """Return whether a name or label, such as CDISC's CNSR, says that a row was censored."""
    words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return bool(_CENSORED.search(words)) and not _NEGATED.search(words)


def has_durations(reader: Reader, frame: pd.DataFrame) -> bool:
    """Return whether the times are durations, which `read_times` counts in days."""
    return _expression(reader, reader.formula.survival[0], "time").is_duration(frame)


def _expression(reader: Reader, code: str, role: Role) -> Expression:
    what = f"The {role} {reader.formula.outcome_label if role == 'outcome' else code!r}"
    return Expression(reader.formula, code, what, reader.source, reader.codes, role)
