"""A fit's variances and tests, from the influences of all its units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvcistats._combining.selection import Selection
from cvcistats._combining.sources import Selector
from cvcistats._combining.subgroups import borrowed_pattern
from cvcistats._core.errors import Message, Note
from cvcistats._core.rows import Array, Rows
from cvcistats._core.running import Workers
from cvcistats._core.units import Influence
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.study import Study
from cvcistats._experimental.influence import ExperimentalInfluence, experimental_influence
from cvcistats._fitting.cross_validation import CrossValidation, cross_validate
from cvcistats._fitting.diagnostics import is_continuous, skew_notes
from cvcistats._fitting.fit import SubgroupEffects
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import Plan, plan_fit
from cvcistats._fitting.sources import all_links
from cvcistats._inference.robust import RobustTest
from cvcistats._inference.subgroups import heterogeneity_pvalue, subgroup_tests
from cvcistats._inference.variances import SourceUnits, Variances, estimate_variances
from cvcistats._observational.source import Effects, SourceFit

_LEARNER_REPEATS = 3


@dataclass(frozen=True, kw_only=True)
class Precision:
    study: Study
    exp: ExperimentalInfluence
    obs: list[Effects]
    units: list[SourceUnits]
    most_df: int
    test: RobustTest

    @classmethod
    def of(
        cls, study: Study, plan: Plan, validation: CrossValidation, fits: list[SourceFit[Any]]
    ) -> "Precision":
        exp = experimental_influence(
            validation.estimator.experiment, plan.originals[0], validation.unit_fits
        )
        obs = [f.estimator.effects(x) for f, x in zip(fits, plan.originals, strict=True)]
        links = all_links(study.exp, plan.sources, plan.units.count)
        units = [
            SourceUnits(fit.row_counts.by_unit, own, effects.df)
            for fit, own, effects in zip(fits, links, obs, strict=True)
        ]
        most_df = residual_df(study.rows, plan.experiment.model is not None)
        on_obs = [effects.influence @ np.eye(len(effects.values))[0] for effects in obs]
        test = RobustTest(
            float(validation.by_source[0].exp.mean()),
            np.array([fit.path.effect[0] for fit in fits]),
            _variances(study, exp, on_obs, units, most_df),
        )
        return cls(study=study, exp=exp, obs=obs, units=units, most_df=most_df, test=test)

    @property
    def notes(self) -> list[Note]:
        influence = self.exp.on_effect(self.study.spec.chosen_measure)
        return list(
            skew_notes(self.study, np.asarray(influence.exp), self.exp.leverage.sum(axis=1))
        )

    def subgroups(
        self,
        validation: CrossValidation,
        selection: Selection,
        curvature: Array,
        selector: Selector,
    ) -> SubgroupEffects | None:
        folds, rows, groups = (
            validation.subgroups,
            self.study.rows,
            self.study.exp.reader.subgroups,
        )
        if folds is None or groups is None:
            return None
        n_groups, shares, exp = rows.n_subgroups, self.exp.shares, folds.whole.mean(axis=0)
        if not np.isfinite(exp).all():
            level = groups.levels[int(np.isfinite(exp).argmin())]
            raise Message(
                "The subgroup {name} = {level!r} of {data_exp} has too few events for a ratio: an "
                "arm's adjusted mean is out of range. Merge subgroups, remove covariates from "
                "{formula_exp}, or estimate a difference."
            ).error(name=groups.column, level=level)
        obs, on_obs = np.full((len(self.obs), n_groups), np.nan), []
        for index, effects in enumerate(self.obs):
            if len(effects.values) > 1:
                obs[index] = effects.values[1:]
            on_obs.append(effects.influence @ np.eye(len(effects.values), n_groups, -1))
        weight, pattern = 0.0, np.zeros(n_groups)
        is_covered, variances = np.isfinite(obs), selector.variances
        if (speaks := is_covered.sum(axis=1) > 1).any():
            selector = selector.among(speaks)
            weight, pattern = borrowed_pattern(folds, obs[speaks], shares, curvature, selector)
        on_exp = self.exp.on_subgroups(self.study.spec.chosen_measure)
        tests = subgroup_tests(
            estimates=np.vstack([exp, obs]),
            influences=[on_exp, *on_obs],
            shares=shares,
            leverage=self.exp.leverage,
            sources=self.units,
            most_df=self.most_df,
            is_continuous=is_continuous(self.study),
        )
        precisions = is_covered / np.maximum(variances, 1e-300)[:, None]
        with np.errstate(invalid="ignore"):  # NaN where no source has the subgroup
            mean_obs = (precisions * np.nan_to_num(obs)).sum(axis=0) / precisions.sum(axis=0)
        return SubgroupEffects(
            levels=groups.levels,
            n_rows=np.bincount(rows.subgroups),
            estimates=exp + selection.ate[0] - selection.ate_exp[0] + pattern,
            obs=mean_obs,
            weights=weight * is_covered[speaks].any(axis=0),
            tests=tests,
            heterogeneity_pvalue=heterogeneity_pvalue(tests, np.asarray(on_exp.exp)),
        )


def residual_df(rows: Rows, has_model: bool) -> int:
    """Return the most degrees of freedom that the experiment's variance can have."""
    return int(np.count_nonzero(rows.is_observed)) - (rows.design.shape[1] if has_model else 1)


def _variances(
    study: Study,
    exp: ExperimentalInfluence,
    obs: list[Influence],
    units: list[SourceUnits],
    most_df: int,
) -> Variances:
    leverage = np.einsum("uga,g->ua", exp.leverage, exp.shares)
    return estimate_variances(
        exp.on_effect(study.spec.chosen_measure),
        obs,
        leverage,
        units,
        most_df,
        is_continuous(study),
    )


def score_notes(
    study: Study,
    options: FitOptions,
    scope: Scope,
    validation: CrossValidation,
    precision: Precision,
    workers: Workers,
) -> list[Note]:
    """Say what the prognostic scores removed, by estimating again without them."""
    if study.scores is None:
        return []
    subject = "The prognostic scores" if study.scores.shape[1] > 1 else "The prognostic score"
    study = replace(study, scores=None)
    if options.learner is not None:
        options = replace(options, n_repeats=min(options.n_repeats, _LEARNER_REPEATS))
    plan = plan_fit(study, options, scope, splitter=validation.splitter)
    estimator = replace(validation.estimator, experiment=plan.experiment)
    without = cross_validate(estimator, plan, [], options, workers)
    exp = experimental_influence(without.estimator.experiment, plan.originals[0], without.unit_fits)
    variances = _variances(study, exp, [], precision.units[:1], precision.most_df)
    removed = 1 - precision.test.se_exp**2 / variances.covariance[0, 0]
    if removed >= 0.005:
        return [Note(f"{subject} removed {removed:.0%} of the experiment's variance.")]
    added = f", and added {-removed:.0%}" if removed <= -0.005 else ""
    return [Note(f"{subject} removed none of the experiment's variance{added}.")]
