"""The sentences about a test that the summary and the report share.

Each is worked out from the test that their tables show, so that none can disagree with them.
"""

import math

import numpy as np

from cvcistats._core.errors import Message, Note
from cvcistats._core.phrases import joined, phrase
from cvcistats._fitting.fit import Fit
from cvcistats._report.effects import bounded_bias, shown
from cvcistats._report.numbers import percent, stated_pvalue
from cvcistats._report.specified import SpecifiedTest
from cvcistats._version import __version__


def is_a_question(fit: Fit, test: SpecifiedTest) -> bool:
    """Return whether the test means anything. A mean has no null value of its own."""
    return fit.description.estimand != "mean" or test.margin is not None


def claim(fit: Fit, test: SpecifiedTest) -> str:
    """Return the alternative hypothesis, such as "the hazard ratio is below 1.3"."""
    verb = {"two-sided": "differs from", "larger": "is above", "smaller": "is below"}
    null = shown(fit, test.null(fit.description.is_ratio))
    return f"the {fit.description.estimand} {verb[test.alternative]} {null:g}"


def verb_alone(fit: Fit, test: SpecifiedTest) -> str:
    """Return whether the experiment alone shows the claim, to follow whether the test does."""
    is_shown, is_shown_alone = map(test.rejects, (test.finding(fit), test.experiment_alone(fit)))
    if is_shown == is_shown_alone:
        return "does too" if is_shown else "does not either"
    return "does show it" if is_shown_alone else "does not"


def level(test: SpecifiedTest) -> str:
    return f"{'one' if test.is_one_sided else 'two'}-sided {percent(test.alpha)}"


def size_of_bias(fit: Fit, bias: float, rounds_down: bool = False) -> str:
    """Return a bias as it is spoken of, which under a ratio is as a factor."""
    if not math.isfinite(size := float(shown(fit, bias))):
        return "any amount"
    decimals = max(0, 2 - math.floor(math.log10(bias))) if bias else 0
    if rounds_down:
        size = math.floor(size * 10**decimals) / 10**decimals
    elif not fit.description.is_ratio:
        return f"{bias:.6g}"
    text = np.format_float_positional(size, decimals, trim="-")
    return f"a factor of {text}" if fit.description.is_ratio else text


def any_source(fit: Fit) -> str:
    return fit.source_argument() if len(fit.sources) == 1 else "each source"


def one_sided_caution(fit: Fit, test: SpecifiedTest) -> Note | None:
    """Return a note if a two-sided test rejects, and the one-sided test at half its level fails."""
    found = test.finding(fit)
    if test.is_one_sided or not test.rejects(found) or not is_a_question(fit, test):
        return None
    is_larger = found.lower + found.upper > 2 * test.null(fit.description.is_ratio)
    half = test.one_side("larger" if is_larger else "smaller")
    if half.rejects(in_half := half.finding(fit)):
        return None
    return Message(
        "The two-sided test is significant, but the {level} test does not show that {claim} "
        "({pvalue}). A claim of superiority or non-inferiority needs that test."
    ).note(
        level=level(half), claim=claim(fit, half), pvalue=stated_pvalue(in_half.pvalue, half.alpha)
    )


def tipping_point(fit: Fit, test: SpecifiedTest) -> float:
    bounded = bounded_bias(fit, test.alpha, test.alternative, test.max_alpha)
    return bounded.tipping_point(test.null(fit.description.is_ratio))


def tipping_note(fit: Fit, tipping: float, is_significant_alone: bool) -> Note:
    """Return what a tipping point means, also if it is NaN or infinite."""
    source = any_source(fit)
    if np.isnan(tipping) and is_significant_alone:
        text = phrase(
            "There is no tipping point. The experiment alone is significant, but a test that takes "
            "{source} to be unbiased is not: the observational data weaken the evidence.",
            source=source,
        )
    elif np.isnan(tipping):
        text = phrase(
            "There is no tipping point: even a test that takes {source} to be unbiased is not "
            "significant.",
            source=source,
        )
    elif np.isinf(tipping):
        text = phrase("A test that assumes a bound on the bias is significant whatever that bound.")
    else:
        text = phrase(
            "A test that assumes a bound on the bias of {source} is significant at any bound up to "
            "{size}, the tipping point. The experiment alone is {alone}.",
            source=source,
            size=size_of_bias(fit, tipping, rounds_down=True),
            alone="significant too, so the test is significant again at a very wide bound"
            if is_significant_alone
            else "not significant",
        )
        if (gap := abs(float(fit.selection.obs[0] - fit.selection.ate_exp[0]))) > tipping:
            size = size_of_bias(fit, gap, rounds_down=True)
            text = joined([text, f"The observed gap is past the tipping point: {size}."])
    return Note(text, "See bias_bounds().")


def other_version(fit: Fit) -> str:
    """Return which release did what, if another one made the fit, and otherwise nothing."""
    if fit.computed_by == __version__:
        return ""
    return (
        f"The estimates and their variances are from cvcistats {fit.computed_by}. Version "
        f"{__version__} worked out the intervals and tests from them."
    )
