"""The notes below the summary: warnings, how to read it, and what was done to the data."""

from collections.abc import Iterator

import numpy as np

from cvcistats._core.errors import Message, Note
from cvcistats._core.measures import MEASURES
from cvcistats._core.phrases import argument, phrase
from cvcistats._fitting.fit import Fit
from cvcistats._report import verdicts
from cvcistats._report.effects import bounded_bias, contradiction
from cvcistats._report.numbers import percent, stated_pvalue
from cvcistats._report.repeated_notes import without_repeats
from cvcistats._report.specified import SpecifiedTest


def summary_notes(fit: Fit, test: SpecifiedTest) -> list[Note]:
    """Return the doubts, then how to read the tables, then the fit's other notes."""
    if fit.test is None:
        reading = [Message("There are no standard errors or intervals, because {n_boot=0}.").note()]
    else:
        reading = [
            *_verdict(fit, test),
            _first_row(fit, test),
            *filter(None, [verdicts.one_sided_caution(fit, test)]),
            *_tipping_notes(fit, test),
            *_table_notes(fit),
        ]
    if versions := verdicts.other_version(fit):
        reading.append(Note(versions))
    notes = [*reading, *test.doubts(fit), *without_repeats(fit)]
    return sorted(notes, key=lambda note: not note.is_doubt)


def shows_rows_gained(fit: Fit) -> bool:
    """Return whether there is a gain to show. A published result has no rows to limit it."""
    return fit.test is not None and not any(source.published for source in fit.sources)


def _verdict(fit: Fit, test: SpecifiedTest) -> Iterator[Note]:
    if test.is_plain or not verdicts.is_a_question(fit, test):
        return
    verb = "shows" if test.rejects(test.finding(fit)) else "does not show"
    text = (
        f"At {verdicts.level(test)}, the first row {verb} that {verdicts.claim(fit, test)}. "
        f"The experiment alone {verdicts.verb_alone(fit, test)}."
    )
    if len(fit.sources) == 1 and (test.is_one_sided or test.margin is not None):
        text += " The gap's p-value is two-sided, and tests whether the sources agree."
    yield Note(text)


def _first_row(fit: Fit, test: SpecifiedTest) -> Note:
    error = phrase("needs {n_boot} > 0") if fit.replicates is None else "ignores that bias"
    if test.bound is None:
        text = "Its interval and p-value hold whatever the observational bias. {use} Its "
    else:
        text = "Its interval and p-value hold if the bias of {source} is at most {size}. "
        if test.is_capped_in_vain(fit):
            text += "At that bound nothing is borrowed, so they are the experiment's own. "
        elif test.max_alpha:
            text += "At any bias, the error rate is at most {cap}. "
        else:
            text += (
                "If it is more, the error rate has no limit. That row's weight is {weight:.2f}. "
            )
        text += "The second row holds whatever the bias, but its "
    text += "standard error {error}."
    if shows_rows_gained(fit):
        text += " The rows gained assume no bias and a fixed weight."
    if test.max_alpha and test.bound is None:
        text += " Under the bounds, the error rate is at most {cap} at any bias."
    return Message("Report the first row. " + text).note(
        use=_use_of_robust(fit, test),
        error=error,
        source=verdicts.any_source(fit),
        size=verdicts.size_of_bias(fit, test.bound or 0),
        cap=percent(test.max_alpha or 1),
        weight=test.finding(fit).weight,
    )


def _use_of_robust(fit: Fit, test: SpecifiedTest) -> str:
    if test.is_one_sided:
        return "Being one-sided, they are the experiment's own."
    if not fit.needing_test("summary").borrows:
        return phrase(
            "They are the experiment's own, since {source} mostly repeats the experiment.",
            source=fit.source_argument(),
        )
    return phrase(
        "One limit alone is not a {tail} bound: for that, use "
        '{alternative="larger"} or "smaller" with {halved}.',
        tail=percent(test.alpha / 2),
        halved=argument("alpha", f"{test.alpha / 2:g}"),
    )


def _tipping_notes(fit: Fit, test: SpecifiedTest) -> Iterator[Note]:
    """Yield the tipping point beside a bound, or if a plausible bound would settle the question."""
    alone = test.experiment_alone(fit)
    if not verdicts.is_a_question(fit, test) or (test.bounds is None and test.rejects(alone)):
        return
    tipping = verdicts.tipping_point(fit, test)
    if test.bounds is None:
        null = test.null(fit.description.is_ratio)
        bounded = bounded_bias(fit, test.alpha, test.alternative)
        is_opposed = (bounded.obs - null) * (bounded.exp - null) < 0
        if not 0 < tipping < np.inf or is_opposed or contradiction(fit, tipping):
            return
    yield verdicts.tipping_note(fit, tipping, test.rejects(alone))


def _table_notes(fit: Fit) -> Iterator[Note]:
    about = fit.description
    if fit.subgroups is not None:
        pvalue = stated_pvalue(fit.subgroups.heterogeneity_pvalue)
        yield Note(
            f"Test of heterogeneity, from the experiment alone: {pvalue}. The subgroups' intervals "
            "are robust, but not adjusted for multiplicity.",
            "Read their effects there, not in the coefficients." if about.has_coefficients else "",
        )
        if MEASURES[about.settings["measure"]].from_both_arms:
            yield Note("The overall ratio is the geometric mean of the subgroups', by their sizes.")
    if len(fit.sources) > 1 and about.has_coefficients:
        source = fit.source_argument(about.obs.name)
        yield Message("The coefficients are those of {source}.").note(source=source)
