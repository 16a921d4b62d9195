"""The options that cannot be combined. Any other two work together.

A test holds the table in docs/reference/limits.md to this one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from cvcistats._core.errors import Message
from cvcistats._core.phrases import argument, phrase

# The options in use: for each one's name in CONFLICTS, the words by which an error calls it.
Options = Mapping[str, str]


class Conflict(NamedTuple):
    options: tuple[str, ...]
    not_with: tuple[str, ...]
    reason: str
    remedy: str = "Leave out {option}."  # a template


_UNMODELLED = "method='difference'", "method='ipw'"
_NOT_AIPW = "method='plugin'", *_UNMODELLED, "method='aipw_split'"
_NOT_ONE_TABLE = "several sources", "Published"
_HAZARD_RATIO = ("measure='hazard_ratio'",)

CONFLICTS = (
    Conflict(
        (
            *("treated", "control", "offset", 'target="obs"', "by", "prognostic", "propensity"),
            *("learner", "a measure other than the difference"),
        ),
        ("y ~ 1",),
        "A mean has no treatment and no outcome model.",
    ),
    Conflict(("horizon", "censoring"), ("an outcome that is not Surv",), "There are no times."),
    Conflict(("family", "offset"), ("Surv",), "Its measures need no link and no exposure."),
    Conflict(
        ("family",),
        ("a loss other than Ridge",),
        "A family's loss is its deviance.",
        "The keywords {family} and {loss} cannot both set it, so leave one out.",
    ),
    Conflict(("loss",), _HAZARD_RATIO, "It has no regression."),
    Conflict(
        ("propensity", 'target="obs"', 'Published(of="control")'),
        _HAZARD_RATIO,
        "It is not a mean over rows.",
        'Use {measure="rmst"} or "survival".',
    ),
    Conflict(('target="obs"',), ("reweight",), "They move the population in opposite directions."),
    Conflict(
        ('target="obs"',),
        _NOT_ONE_TABLE,
        "The target must be the rows of one population.",
        "Pass that table alone as {data_obs}.",
    ),
    Conflict(
        ('target="obs"',),
        ("method='plugin'",),
        "It has no scores to reweight.",
        'Use {method="aipw"}.',
    ),
    Conflict(
        ("propensity",),
        ("method='plugin'", "method='difference'"),
        "That method does not weight.",
        'Use {method="aipw"} or "ipw".',
    ),
    Conflict(
        ("learner",), _NOT_AIPW, "Only cross-fitting tolerates its bias.", 'Use {method="aipw"}.'
    ),
    Conflict(
        ("learner",),
        ("an offset in the experiment",),
        "scikit-learn has no offsets.",
        "Put the exposure in {formula_exp} as a covariate, and pass {offset.obs=...}.",
    ),
    Conflict(
        ("prognostic",),
        _UNMODELLED,
        "The score needs an outcome model.",
        'Use {method="aipw"} or "plugin".',
    ),
    Conflict(("prognostic",), ("Published alone",), "The score is learned from rows."),
    Conflict(
        ('n_folds="loo"',), _NOT_AIPW, "One row gives it no estimate.", 'Use {method="aipw"}.'
    ),
    Conflict(('n_folds="loo"',), ("folds",), "Each of them sets the folds."),
    Conflict(
        ("strata", "error_prone"),
        _NOT_ONE_TABLE,
        "That estimator is defined for one table.",
        "Fit that table alone.",
    ),
)


def keywords_in_use(**keywords: object) -> dict[str, str]:
    """Return the `Options` for those keywords that are not None."""
    return {name: argument(name) for name, value in keywords.items() if value is not None}


def choice(keyword: str, value: str) -> dict[str, str]:
    """Return the `Options` for a keyword with this value, which is Python code."""
    words = argument(keyword, value)
    return {words: words}


def refuse_conflicts(options: Options) -> None:
    for conflict in CONFLICTS:
        first, second = (
            next((options[name] for name in names if name in options), None)
            for names in (conflict.options, conflict.not_with)
        )
        if first and second:
            raise Message("{first} cannot be combined with {second}. {reason}", "{remedy}").error(
                first=first,
                second=second,
                reason=conflict.reason,
                remedy=phrase(conflict.remedy, option=first),
            )
