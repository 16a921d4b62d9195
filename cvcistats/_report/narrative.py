"""The report's opening: the question, the test, and its answer beside the trial's own."""

from collections.abc import Callable

from cvcistats._fitting.description import SourceDescription
from cvcistats._fitting.fit import Fit
from cvcistats._report import verdicts, words
from cvcistats._report.effects import shown
from cvcistats._report.numbers import column_format, percent, stated_pvalue
from cvcistats._report.specified import Finding, SpecifiedTest


def title(fit: Fit) -> str:
    about = fit.description
    if fit.is_of_estimates:
        return "A trial's result combined with external evidence"
    outcome = words.outcome_words(about.exp.outcome)
    if about.contrast is None:
        return f"The mean of {outcome}"
    return "The effect of {} against {} on {}".format(*_arms(fit), outcome)


def question(fit: Fit) -> str:
    about, (treated, control) = fit.description, _arms(fit)
    outcome, parts = words.outcome_words(about.exp.outcome), words.survival_words(about.exp.outcome)
    until = ""
    if horizon := about.settings.get("horizon"):
        unit = parts.get("time", "time")
        until = f" up to time {horizon:g}" + ("" if unit == "time" else f" ({unit})")
    if fit.is_of_estimates:
        text = f"What is the {about.estimand}?"
    elif about.contrast is None:
        text = f"What is the mean of {outcome}{until}?"
    else:
        text = (
            f"What is the effect of {treated}, compared with {control}, on {outcome}? It is "
            f"measured as the {about.estimand}{until}, {treated} "
            f"{'divided by' if about.is_ratio else 'minus'} {control}."
        )
    if "competing" in parts:
        text += f" The competing event is {parts['competing']}."
    sources = words.in_a_list(_described(fit, source) for source in fit.sources)
    return (
        f"{text} The evidence is a randomised experiment, “the trial” ({_size(fit, about.exp)}), "
        f"and observational data from {sources}."
    )


def the_test(fit: Fit, test: SpecifiedTest) -> str:
    """Return what is tested, what that assumes, and how often it would err."""
    if not verdicts.is_a_question(fit, test):
        return "No value of the mean was named to test, so it is only estimated."
    text = f"It is a {verdicts.level(test)} test of whether {verdicts.claim(fit, test)}"
    text += ". " if test.margin is None else ", the margin. "
    error = f"chance of a false positive is at most {percent(test.alpha)}"
    if test.bound is None:
        text += f"The {error}, however biased the external data are."
        if test.is_one_sided:
            text += " Such a test is the trial's own: the external data change only the estimate."
        return text
    source = "the external estimate" if len(fit.sources) == 1 else "each external estimate"
    text += (
        f"It assumes that {source} is biased by at most {verdicts.size_of_bias(fit, test.bound)}. "
        f"If so, the {error}. If the bias is larger, that chance "
    )
    if test.max_alpha is None:
        return text + "can approach 100%."
    return text + f"can rise, but never above the cap of {percent(test.max_alpha)}."


def answer(fit: Fit, test: SpecifiedTest) -> str:
    found, alone = test.finding(fit), test.experiment_alone(fit)
    text = (
        f"With the external data, which have {found.weight:.0%} of the weight, the estimate is "
        f"{_figures(fit, test, found)}. From the trial alone it is {_figures(fit, test, alone)}."
    )
    if test.bound is not None and test.max_alpha is not None:
        text += " The weight is that of the estimate, and has no part in the test."
    if not verdicts.is_a_question(fit, test):
        return text
    return (
        f"The test {'shows' if test.rejects(found) else 'does not show'} that "
        f"{verdicts.claim(fit, test)}. The trial alone {verdicts.verb_alone(fit, test)}. {text}"
    )


def effect_format(fit: Fit) -> Callable[[float], str]:
    """Return what prints an effect of the scale of `ate` as readers know it, with a true minus."""
    error, ate = fit.needing_test("report").se_exp, float(fit.selection.ate_exp[0])
    if fit.description.is_ratio:
        error *= shown(fit, ate)
    number = column_format([shown(fit, ate)], error, 2)
    return lambda effect: number(shown(fit, effect)).replace("-", "−")


def interval_name(test: SpecifiedTest) -> str:
    side = {"larger": "lower", "smaller": "upper"}.get(test.alternative)
    level = f"{percent(1 - test.alpha)} confidence"
    return f"{side} {level} limit" if side else f"{level} interval"


def interval(fit: Fit, test: SpecifiedTest, found: Finding) -> str:
    lower, upper = map(effect_format(fit), (found.lower, found.upper))
    return {"two-sided": f"{lower} to {upper}", "larger": lower, "smaller": upper}[test.alternative]


def _figures(fit: Fit, test: SpecifiedTest, found: Finding) -> str:
    details = f"{interval_name(test)} {interval(fit, test, found)}"
    if verdicts.is_a_question(fit, test):
        details += f"; {stated_pvalue(found.pvalue, test.alpha)}"
    return f"{effect_format(fit)(found.estimate)} ({details})"


def _arms(fit: Fit) -> list[str]:
    column, levels = fit.description.exp.treatment, fit.description.contrast or ("", "")
    return [f"“{x}”" if isinstance(x, str) else f"“{column} = {x}”" for x in levels]


def _described(fit: Fit, source: SourceDescription) -> str:
    name = "an external source" if words.is_unnamed(source.name, fit.sources) else source.name
    return f"{name} ({_size(fit, source)})"


def _size(fit: Fit, source: SourceDescription) -> str:
    return "a published result" if source.published else f"{source.n_rows:,} {words.people(fit)}"
