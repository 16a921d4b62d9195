"""The report's paragraph of methods, which says only what was done in this fit."""

from collections.abc import Iterator

from cvcistats._core.measures import MEASURES, Measure
from cvcistats._design.spec import setting_for
from cvcistats._fitting.arms import apart_from_experiment
from cvcistats._fitting.description import SourceDescription
from cvcistats._fitting.fit import Fit
from cvcistats._report import verdicts
from cvcistats._report.numbers import percent
from cvcistats._report.specified import SpecifiedTest
from cvcistats._report.words import expression_words, in_a_list, people, source_words

_REFERENCES = {
    "Armstrong and Kolesár 2018": "Armstrong TB, Kolesár M. Optimal inference in a class of "
    "regression models. Econometrica 2018; 86: 655–683.",
    "Hainmueller 2012": "Hainmueller J. Entropy balancing for causal effects: a multivariate "
    "reweighting method to produce balanced samples in observational studies. Political Analysis "
    "2012; 20: 25–46.",
    "Robins and Finkelstein 2000": "Robins JM, Finkelstein DM. Correcting for noncompliance and "
    "dependent censoring in an AIDS clinical trial with inverse probability of censoring weighted "
    "(IPCW) log-rank tests. Biometrics 2000; 56: 779–788.",
    "Rubin and van der Laan 2007": "Rubin D, van der Laan MJ. A doubly robust censoring unbiased "
    "transformation. International Journal of Biostatistics 2007; 3(1).",
    "Yang et al. 2025": "Yang X, Lin L, Athey S, Jordan MI, Imbens GW. Cross-validated causal "
    "inference: a modern method to combine experimental and observational data. 2025; "
    "arXiv:2511.00727.",
    "Ye, Shao and Yi 2024": "Ye T, Shao J, Yi Y. Covariate-adjusted log-rank test: guaranteed "
    "efficiency gain and universal applicability. 2024; arXiv:2201.11948.",
    "Yu and Hoff 2018": "Yu C, Hoff PD. Adaptive multigroup confidence intervals with constant "
    "coverage. Biometrika 2018; 105: 319–335.",
}
_ESTIMATORS = {
    "aipw": "cross-fitted augmented inverse-probability weighting",
    "aipw_split": "augmented inverse-probability weighting, with models fitted on separate halves",
    "plugin": "regression standardisation",
    "ipw": "inverse-probability weighting",
    "difference": "comparing the arms' means",
}


def methods_paragraph(fit: Fit, test: SpecifiedTest) -> str:
    sentences = [*_weighting(fit), *_inference(fit, test)]
    if not fit.is_of_estimates:
        sentences = [*_data(fit), *_times(fit), *_trial(fit), *_sources(fit), *sentences]
    software = verdicts.other_version(fit) or f"The analysis used cvcistats {fit.computed_by}."
    return " ".join([*sentences, software])


def references(paragraph: str) -> list[str]:
    """Return the works that the paragraph cites."""
    return [work for name, work in _REFERENCES.items() if name in paragraph]


def _measure(fit: Fit) -> Measure:
    return MEASURES[fit.description.settings.get("measure") or "difference"]


def _covariates(fit: Fit, name: str) -> str:
    if fit.arms is None:
        return "the covariates of its model"
    used = fit.arms.covariates[name]
    indicators = {f"{column}_missing" for column in used}  # which an earlier sentence covers
    return in_a_list(column for column in used if column not in indicators) if used else ""


def _data(fit: Fit) -> Iterator[str]:
    settings, tables = fit.description.settings, [fit.description.exp, *fit.sources]
    exp, tables = tables[0], [x for x in tables if not x.published]

    def named(table: SourceDescription) -> str:
        return "the trial" if table is exp else source_words(table.name, fit.sources)

    for table in tables:
        if condition := setting_for(settings.get("subset"), None if table is exp else table.name):
            rows = f"{people(fit)} with {expression_words(condition)}"
            yield f"From {named(table)}, only {rows} were used."
    if settings.get("missing") == "adjust":
        yield (
            "Any missing covariates were filled in, each with an indicator, and any missing "
            "outcomes in the trial were taken to be missing at random, given the arm and the "
            "covariates of the models."
        )
    if n_dropped := sum(table.n_dropped for table in tables):
        yield f"Incomplete records ({n_dropped:,}) were left out."
    if weighted := [named(x) for x in tables if "weights" in x.columns]:
        yield f"Sampling weights were used in {in_a_list(weighted)}."
    if clustered := [named(x) for x in tables if "groups" in x.columns]:
        yield f"Standard errors allow for clusters in {in_a_list(clustered)}."


def _times(fit: Fit) -> Iterator[str]:
    about = fit.description
    if not about.is_survival:
        return
    is_adjusted = about.settings.get("censoring") not in (None, "independent")
    curve = "Aalen–Johansen" if about.has_competing else "Kaplan–Meier"
    if _measure(fit).is_joint:
        yield f"The {about.estimand} is that of Cox's model with the treatment alone."
        if fit.subgroups is not None:
            yield "It was fitted in each subgroup, and the overall ratio is their geometric mean."
    elif not is_adjusted:
        yield f"Every time, censored or not, was replaced by its {curve} pseudo-value."
    if not is_adjusted:
        yield "Censoring was assumed to be independent of the outcome within each arm and source."
        return
    how = "a doubly robust transformation of the outcome (Rubin and van der Laan 2007)"
    if _measure(fit).is_joint:
        how = "inverse-probability-of-censoring weights (Robins and Finkelstein 2000)"
    yield (
        "In each arm and source with enough dropouts to model, censoring was allowed to depend on "
        f"covariates, by {how}."
    )


def _trial(fit: Fit) -> Iterator[str]:
    settings = fit.description.settings
    if not fit.has_arms:
        yield "In the trial, the mean outcome was estimated without adjustment."
        return
    text = f"In the trial, the effect was estimated by {_ESTIMATORS[settings['method']]}"
    adjusted = [_covariates(fit, "data_exp")]
    if settings.get("prognostic"):
        adjusted.append("a prognostic score learned from the external data")
    if any(adjusted) and settings["method"] not in ("ipw", "difference"):
        text += f", adjusted for {' and for '.join(filter(None, adjusted))}"
        if _measure(fit).is_joint:
            text += " through the score residuals (Ye, Shao and Yi 2024)"
    yield f"{text}."
    if settings.get("learner"):
        yield "Its outcome model was a machine-learning model."
    if isinstance(propensity := settings.get("propensity"), str):
        how = "estimated from covariates" if "~" in propensity else "known for each participant"
        yield f"The chance of treatment was {how}."
    if settings.get("target") == "obs":
        yield "That estimate was transported to the population of the external source."


def _of_source(fit: Fit, source: SourceDescription) -> str:
    if source.published:
        figure = "effect" if source.published == "effect" else "outcome without treatment"
        return f"the published {figure} and its standard error were used"
    if not fit.has_arms:
        return "the mean outcome was estimated likewise"
    if _measure(fit).is_joint:
        return "the effect was estimated by Cox's model"
    covariates = _covariates(fit, apart_from_experiment(source.name))
    return "the effect was estimated by regression" + (
        covariates and f", adjusted for {covariates}"
    )


def _sources(fit: Fit) -> Iterator[str]:
    alike: dict[str, list[str]] = {}
    for source in fit.sources:
        text = _of_source(fit, source)
        if source.n_shared:
            text += f", with {source.n_shared:,} {people(fit)} of the trial as the other arm"
        alike.setdefault(text, []).append(source_words(source.name, fit.sources))
    for text, names in alike.items():
        yield f"For {in_a_list(names)}, {text}."
    if fit.arms and fit.arms.reweighted:
        reweighted = in_a_list(source_words(name, fit.sources) for name in fit.arms.reweighted)
        yield (
            f"Beforehand, entropy balancing (Hainmueller 2012) reweighted "
            f"{reweighted} towards the trial's covariates."
        )
    elif fit.arms is None and fit.description.settings.get("reweight"):
        yield "Beforehand, entropy balancing (Hainmueller 2012) reweighted the external data."


def _weighting(fit: Fit) -> Iterator[str]:
    about, method = fit.description, "cross-validated causal inference (CVCI; Yang et al. 2025)"
    if fit.candidates is not None and len(fit.candidates) == 1:
        yield f"The estimates were combined as in {method}, but with a weight that the analyst set."
    elif fit.is_of_estimates:
        yield (
            f"The estimates were combined by {method}, with the weight that {about.n_folds}-fold "
            "cross-validation would choose on average in a large trial."
        )
    else:
        repeats = f", averaged over {about.n_repeats} splits" if about.n_repeats > 1 else ""
        among = "" if fit.candidates is None else f" among {len(fit.candidates)} candidates"
        folds = "leave-one-out" if about.settings["n_folds"] == "loo" else f"{about.n_folds}-fold"
        yield (
            f"The estimates were combined by {method}. The weight of the external data was "
            f"chosen{among} to predict held-out parts of the trial best, in {folds} "
            f"cross-validation{repeats}."
        )
    if (cap := about.settings.get("max_weight")) == "precision":
        yield "That weight was capped at what unbiased data of the same precision would earn."
    elif cap is not None:
        yield f"That weight was capped at {percent(cap)}."


def _inference(fit: Fit, test: SpecifiedTest) -> Iterator[str]:
    if verdicts.is_a_question(fit, test):
        yield f"A {verdicts.level(test)} test asked whether {verdicts.claim(fit, test)}."
    if test.bound is not None:
        size = verdicts.size_of_bias(fit, test.bound)
        pooled = ", and averaged the sources by precision" if len(fit.sources) > 1 else ""
        yield f"Inference assumed that the external data were biased by at most {size}{pooled}."
        if test.max_alpha is None:
            yield (
                "For that purpose the estimates were weighted anew, so as to give the shortest "
                "interval that allows for such a bias (Armstrong and Kolesár 2018)."
            )
        elif test.is_capped_in_vain(fit):
            yield (
                "At that bound they could add almost no power, so the confidence limits and "
                "p-value are the trial's own, and hold at any bias."
            )
        else:
            yield (
                "It used the trial's own test, at a level that the external estimate could raise "
                f"or lower. The type I error is at most {percent(test.alpha)} within that bound, "
                f"and at most {percent(test.max_alpha)} at any bias."
            )
    elif test.is_one_sided or not fit.needing_test("report").borrows:
        yield "The confidence limits and p-value are the trial's own, and so hold at any bias."
    else:
        yield (
            "The confidence interval and p-value hold whatever the bias of the external data, "
            "which decide only how the error rate is shared between the two tails (Yu and Hoff "
            "2018)."
        )
    if fit.subgroups is not None:
        yield (
            f"Effects were also estimated by {fit.description.settings['by']}, with no assumption "
            "about the bias and no adjustment for multiplicity."
        )
