"""Variances and covariances of the sources' estimates, from each unit's influence on them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cvcistats._core.rows import Array
from cvcistats._core.units import Influence
from cvcistats._inference.skew import skewness

# The relative change in a t statistic's 2.5% quantile for each unit of skewness
_EDGEWORTH = (2 * 1.96**2 + 1) / (6 * 1.96)


@dataclass(frozen=True, kw_only=True)
class Variances:
    """The variances of the experiment's estimate, and then of J observational ones.

    For the tests of many trials at once, each field has a further, last axis for the trials.
    """

    covariance: Array  # (1 + J, 1 + J)
    df: float  # of the experiment's variance
    obs_df: Array  # (J,)
    rho_error: Array  # (J,) the standard error of `rho`, if common clusters make it uncertain
    skewness: float = 0.0  # of the experiment's estimate, where one-sided tests allow for it

    @classmethod
    def of_trials(cls, trials: Sequence["Variances"]) -> "Variances":
        stacked: dict[str, Any] = {
            field.name: np.stack([getattr(trial, field.name) for trial in trials], axis=-1)
            for field in fields(cls)
        }
        return cls(**stacked)

    @property
    def std_errors(self) -> Array:
        return np.asarray(np.sqrt(np.einsum("ii...->i...", self.covariance)))

    @property
    def rho(self) -> Array:
        """Each source's Cov(exp, obs) / Var(exp), (J,)."""
        return np.asarray(self.covariance[0, 1:] / self.covariance[0, 0])

    @property
    def gap_error(self) -> float:
        """The standard error of the only source's estimate minus the experiment's."""
        return float(np.sqrt(self.of(np.array([-1, 1]))))

    def of(self, weights: Array) -> Array:
        """Return the variance of the estimates' sum under weights (..., 1 + J)."""
        return np.asarray(np.einsum("...i,ij,...j", weights, self.covariance, weights).clip(0))

    def for_test(self, alternative: str) -> "Variances":
        """Return these with the experiment's error widened, if the test looks at its long tail.

        A sample that lacks that tail has too little variance too, and would reject too often.
        """
        skewness = {"larger": -self.skewness, "smaller": self.skewness}.get(alternative, 0)
        if not np.any(skewness > 0):
            return self
        scales = np.ones(self.covariance.shape[1:])
        scales[0] += _EDGEWORTH * np.maximum(skewness, 0)
        return replace(self, covariance=self.covariance * (scales * scales[:, None]), skewness=0.0)

    def combined(self, shares: Array) -> "Variances":
        """Return these with the sources' mean, under fixed shares (J,), as the only source."""
        weights = np.block([[np.ones(1), 0 * shares], [np.zeros(1), shares]])
        parts = (shares * self.std_errors[1:]) ** 2
        parts = parts / parts.sum() if parts.any() else shares
        with np.errstate(divide="ignore"):  # published variances are taken as known
            obs_df = 1 / (parts**2 / self.obs_df).sum()
        return Variances(
            covariance=weights @ self.covariance @ weights.T,
            df=self.df,
            obs_df=np.array([obs_df]),
            rho_error=np.array([shares @ self.rho_error]),
            skewness=self.skewness,
        )


@dataclass(frozen=True)
class SourceUnits:
    """What the variances need to know of one observational source's units."""

    counts: Array  # (units,) their rows
    links: Array  # (2, L): an experimental unit or a later number, and a unit here with its cluster
    df: float  # that its design allows


def estimate_variances(
    exp: Influence,
    obs: Sequence[Influence],
    leverage: Array,
    sources: Sequence[SourceUnits],
    most_df: int,
    is_continuous: bool,
) -> Variances:
    """Return the variances of the estimates on which the units have these influences.

    `leverage` (units, 2) is each experimental unit's share of each arm of the estimate.
    Influence j has its observational part on source j. The experiment's, if any, is on source 0.
    """
    n_units = len(leverage)
    starts = np.cumsum([n_units, *(len(source.counts) for source in sources)])
    table = np.zeros((starts[-1], 1 + len(obs)))
    for column, influence in enumerate([exp, *obs]):
        table[:n_units, column], index = influence.exp, max(column - 1, 0)
        if np.ndim(influence.obs):
            span = slice(starts[index], starts[index + 1])
            table[span, column] = influence.obs
    df, is_pooled = _correct_experiment(table[:n_units], leverage)

    # A cluster that is in several sources is one unit.
    n_common = max([n_units, *(source.links[0].max(initial=0) + 1 for source in sources)])
    paired, linked = np.zeros((2, n_common, 1 + len(obs)))
    paired[:n_units] = table[:n_units]
    covariance = table.T @ table
    for start, source in zip(starts, sources, strict=False):
        if source.links.size:
            linked[:] = 0
            np.add.at(linked, source.links[0], table[start + source.links[1]])
            between = paired.T @ linked
            covariance += between + between.T
            paired += linked

    is_linked = [(source.links[0] < n_units).any() for source in sources]
    own, variance = paired[:, :1], covariance[0, 0]
    residuals = paired[:, 1:] - own * covariance[0, 1:] / variance
    df = max(1.0, min(df, most_df))
    in_exp = (table[:n_units, 1:] ** 2).sum(axis=0)
    in_obs = (table[n_units:, 1:] ** 2).sum(axis=0)
    own_df = np.array([_own_df(table[n_units:, 1 + j], sources[j]) for j in range(len(obs))])
    # A source may have no variance at all, or one that is known.
    with np.errstate(invalid="ignore", divide="ignore"):
        obs_df = (in_exp + in_obs) ** 2 / (in_exp**2 / df + in_obs**2 / own_df)
    return Variances(
        covariance=covariance,
        df=df,
        obs_df=np.where(np.isnan(obs_df), 1.0, obs_df),
        rho_error=np.sqrt(((own * residuals) ** 2).sum(axis=0)) / variance * is_linked,
        skewness=skewness(table[:n_units, 0], leverage)[1]
        if is_continuous and not is_pooled
        else 0,
    )


def _own_df(influence: Array, source: SourceUnits) -> float:
    """Return the design's df, or fewer if heavy tails, as of a rare event, blur the variance."""
    if not influence.any() or np.isinf(source.df):
        return source.df
    squares = (influence / np.abs(influence).max()) ** 2
    excess = (squares**2).sum() / squares.sum() ** 2 - 1 / np.count_nonzero(source.counts)
    return float(2 / max(excess, 2 / source.df))


def _correct_experiment(table: Array, leverage: Array) -> tuple[float, bool]:
    """Scale the units' influences in place. Return Satterthwaite's df, and whether it pooled.

    Under skew, an arm whose mean is too low also shows too little variance, and Welch's statistic
    errs on that side. So the arms' variances are pooled wherever that gives the larger one.
    """
    # 1 for a unit of controls, 2 for a treated one, 3 for a cluster with both.
    kind = (leverage > 0) @ np.array([1, 2])
    sizes = np.bincount(kind, minlength=4)
    shares = leverage.sum(axis=1) ** 2
    lost = np.sqrt(np.where(sizes > 1, 1 - 1 / np.maximum(sizes, 1), 1))[kind]
    table[:, 0] *= lost  # the jackknife's factor
    table[:, 1:] /= lost[:, None]

    variances, designs = (np.bincount(kind, x, 4) for x in (table[:, 0] ** 2, shares))
    dispersions = np.divide(variances, designs, out=np.zeros(4), where=designs > 0)
    is_pooled = False
    if sizes[1:3].min() > 1 and sizes[3] < sizes[1:3].min():
        pooled = np.average(dispersions[1:3], weights=sizes[1:3] - 1)
        lacking = pooled * designs[1:3].sum() - variances[1:3].sum()
        # In equal arms the two variances are the same, and rounding must not choose the df.
        if is_pooled := bool(lacking > 1e-9 * variances.sum()):
            # It all goes to the calmer arm, since the other may be shared and must not shrink.
            arm = 1 + int(dispersions[1:3].argmin())
            in_arm, wanted = kind == arm, variances[arm] + lacking
            if dispersions[arm] > 1e-12 * pooled:
                table[in_arm] *= np.sqrt(wanted / variances[arm])
            else:  # an arm without events has no influence to scale
                table[in_arm, 0] = np.sqrt(shares[in_arm] * wanted / designs[arm])
            dispersions[1:3] = pooled
    parts = shares * dispersions[kind]
    df = parts.sum() ** 2 / (parts**2 @ (sizes / np.maximum(sizes - 1, 1))[kind])
    return float(df), is_pooled
