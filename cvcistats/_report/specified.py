"""The test that a summary, a report or the command is asked for, and what it finds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

from cvcistats._core.errors import Message, Note
from cvcistats._core.measures import MEASURES
from cvcistats._core.rows import Array
from cvcistats._fitting.description import Description
from cvcistats._fitting.fit import Fit
from cvcistats._fitting.options import check_alpha
from cvcistats._inference.capped import CappedTest, check_cap
from cvcistats._inference.robust import Alternative, check_alternative
from cvcistats._report.effects import bound_doubts, bounded_bias, bounds_table, checked_bounds

Bounds = float | Sequence[float] | None
_OF_CHANCES = (
    MEASURES["difference"].labels["binary"],
    *(MEASURES[name].labels["any"] for name in ("survival", "incidence")),
)


@dataclass(frozen=True)
class Finding:
    """The result of one test, on the scale of `ate`."""

    estimate: float
    lower: float
    upper: float
    pvalue: float
    weight: float  # of the observational data in the estimate


@dataclass(frozen=True)
class SpecifiedTest:
    alpha: float = 0.05
    alternative: Alternative = "two-sided"
    margin: float | None = None  # on the printed scale
    max_bias: Bounds = None  # on the scale of `ate`
    max_alpha: float | None = None

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_alternative(self.alternative)
        is_number = isinstance(self.margin, Real) and not isinstance(self.margin, bool)
        if self.margin is not None and not (is_number and math.isfinite(self.margin)):
            raise Message("{margin} must be a finite number, not {given!r}.").error(
                given=self.margin
            )
        check_cap(self.max_alpha, self.alpha, has_bound=self.bounds is not None)

    @property
    def bounds(self) -> Array | None:
        return None if self.max_bias is None else checked_bounds(self.max_bias)

    @property
    def bound(self) -> float | None:
        """The bound that the test assumes. Several are a table of what-ifs, and name no test."""
        bounds = self.bounds
        return float(bounds[0]) if bounds is not None and len(bounds) == 1 else None

    @property
    def is_one_sided(self) -> bool:
        return self.alternative != "two-sided"

    @property
    def is_plain(self) -> bool:
        """Whether it is the two-sided robust test of no effect."""
        return not self.is_one_sided and self.margin is None and self.bound is None

    def null(self, is_ratio: bool) -> float:
        """Return the effect under the null hypothesis, on the scale of `ate`."""
        if self.margin is None:
            return 0.0
        if is_ratio and self.margin <= 0:
            raise Message(
                "{margin} is {given:g}, but for a ratio it must be positive.",
                "Give the ratio itself, as in {margin=0.8}, and not its logarithm.",
            ).error(given=self.margin)
        return math.log(self.margin) if is_ratio else float(self.margin)

    def check_margin(self, about: Description) -> None:
        """Refuse a margin that the effect cannot have, as one in percentage points."""
        if abs(self.null(about.is_ratio)) >= 1 and about.estimand in _OF_CHANCES:
            raise Message(
                "{margin} is {given:g}, but a {estimand} lies between -1 and 1.",
                "For 2 percentage points, pass {margin=0.02}.",
            ).error(given=self.margin, estimand=about.estimand)

    def one_side(self, side: Alternative) -> "SpecifiedTest":
        """Return the one-sided test with the level that this one has for a tail, on average."""
        n_tails = 1 if self.is_one_sided else 2
        cap = self.max_alpha and self.max_alpha / n_tails
        return replace(self, alpha=self.alpha / n_tails, alternative=side, max_alpha=cap)

    def rejects(self, finding: Finding) -> bool:
        return finding.pvalue < self.alpha

    def finding(self, fit: Fit) -> Finding:
        """Return the result to report: that under the bound if there is one, or the robust one."""
        return self.robust(fit) if self.bound is None else self.under_bounds(fit)[0]

    def robust(self, fit: Fit) -> Finding:
        test, null = fit.needing_test("A test"), self.null(fit.description.is_ratio)
        limits, pvalue = (
            test.interval(self.alpha, self.alternative),
            test.pvalue(null, self.alternative),
        )
        return Finding(
            float(fit.selection.ate[0]), *limits, float(pvalue), float(fit.selection.weight[0])
        )

    def experiment_alone(self, fit: Fit) -> Finding:
        test, null = fit.needing_test("A test"), self.null(fit.description.is_ratio)
        limits = test.usual_interval(self.alpha, self.alternative)
        pvalue = float(test.usual_pvalue(null, self.alternative))
        return Finding(float(fit.selection.ate_exp[0]), *limits, pvalue, 0.0)

    def under_bounds(self, fit: Fit) -> list[Finding]:
        """Return the result under each bound."""
        if self.bounds is None:
            return []
        test = bounded_bias(fit, self.alpha, self.alternative, self.max_alpha)
        table = bounds_table(test, self.bounds, self.null(fit.description.is_ratio))
        rows = table[["estimate", "ci_lower", "ci_upper", "p_value", "weight"]]
        return [Finding(*row) for row in rows.to_numpy().tolist()]

    def is_capped_in_vain(self, fit: Fit) -> bool:
        """Return whether it is a capped test that, at its bound, is the experiment's own."""
        if self.bound is None:
            return False
        test = bounded_bias(fit, self.alpha, self.alternative, self.max_alpha)
        return isinstance(test, CappedTest) and not test.borrows(checked_bounds(self.bound)).any()

    def doubts(self, fit: Fit) -> list[Note]:
        """Return what speaks against the bounds."""
        return [] if self.bounds is None else bound_doubts(fit, self.bounds)
