"""Estimate many runs at once: stacked, they are one study, and each run is a draw from it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvcistats._combining.selection import select
from cvcistats._core.criterion import Criterion
from cvcistats._core.errors import CVCIError
from cvcistats._core.rows import Array
from cvcistats._core.running import Stream, generator
from cvcistats._core.units import Buckets, Draws, Units, UnitSets
from cvcistats._design.assembly import build_study
from cvcistats._design.study import Study
from cvcistats._design.tables.outcomes import read_outcome
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import check_experiment, make_splitter
from cvcistats._inference.robust import RobustTest
from cvcistats._inference.variances import Variances
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.fit import fit_observational
from cvcistats._observational.linear_path import LinearPath
from cvcistats._rivals.compare import pool_unless_rejected
from cvcistats._rivals.designs import pooled_rows
from cvcistats.simulate._scenarios import Scenario
from cvcistats.simulate._testing import Tests, fit_runs, stacked_estimator

_RUN = "simulation run"


@dataclass(frozen=True)
class Batch:
    scenario: Scenario
    options: FitOptions
    first_run: int
    n_runs: int
    tests: Tests | None = None

    def estimates(self) -> pd.DataFrame:
        """Return a row for each run. Of the options, only the seed affects the data."""
        rng = generator(self.options.seed, Stream.SIMULATION, self.first_run)
        exp, obs = self.scenario._stack(rng, self.n_runs)
        obs[_RUN] = np.repeat(np.arange(self.n_runs), self.scenario.n_obs)
        recipe = self.scenario._recipe
        spec = replace(recipe.spec, groups={"obs": _RUN})
        study = build_study(spec, exp, obs, recipe.scope)
        columns, source, path = self._estimate(study, rng)
        if not study.exp.has_arms:
            outcomes = (
                read_outcome(reader, frame).reshape(self.n_runs, -1)
                for reader, frame in (
                    (study.exp.reader, exp),
                    (study.tables[0].cohort.reader, obs),
                )
            )
            columns["test_then_pool"] = _t_test_baseline(*outcomes)
        if self.tests is not None:
            columns |= self._tested(self.tests, study, source, path)
        return pd.DataFrame(columns, index=self.first_run + np.arange(self.n_runs))

    def _tested(
        self, tests: Tests, study: Study, source: Expansion, path: LinearPath
    ) -> dict[str, Array]:
        """Return the tests' columns, which are NaN for a run that could not be fitted."""
        is_one_sided = tests.alternative != "two-sided"
        chosen, variances = fit_runs(study, self.options, source, path, is_one_sided)
        if not (fitted := list(variances)):
            return {"cvci coverage": np.full(self.n_runs, np.nan)}
        test = RobustTest(
            chosen.ate_exp[fitted],
            chosen.obs[fitted, None],
            Variances.of_trials(list(variances.values())),
        )
        columns = {}
        for name, values in tests.outcomes(test, chosen.ate[fitted], self.scenario.effect).items():
            columns[name] = np.full(self.n_runs, np.nan)
            columns[name][fitted] = values
        return columns

    def _estimate(
        self, study: Study, rng: np.random.Generator
    ) -> tuple[dict[str, Array], Expansion, LinearPath]:
        """Return the estimates' columns, the source's estimator, and its fit in each run."""
        options, n_exp, rows = self.options, self.scenario.n_exp, study.rows
        method = options.choose_method(study.options)
        one_run = rows.head(n_exp)
        splitter = make_splitter(study, one_run, options, most_units=n_exp)
        check_experiment(study, one_run, method, splitter, has_learner=False)

        # Runs share their splits, so each has its rows shuffled within the arms.
        layout = splitter.layout
        members = np.argsort(layout.of_row)[layout.shuffled((self.n_runs,), rng)]
        members += n_exp * np.arange(self.n_runs)[:, None]
        units = Units(np.arange(len(rows)), (range(len(rows)),))
        buckets = Buckets(self.n_runs, salt=None)
        draws = Draws(UnitSets.whole(members, len(rows)), np.eye(self.n_runs))

        expansion = fit_observational(study.tables[0].rows, Criterion(), units, buckets).estimator
        folds = splitter.split(draws, options.n_repeats if splitter.fixed is None else 1, rng)
        estimator = stacked_estimator(study, method, units, draws, expansion)
        path = expansion.path(draws)
        (estimates,), _ = estimator.fold_estimates(folds, [draws], [path])
        chosen = select(estimates, options.candidates, None)
        columns = {
            "lambda": chosen.lambda_,
            "weight": chosen.weight,
            "cvci": chosen.ate,
            "experiment": chosen.ate_exp,
            "observational": chosen.obs,
        }
        try:
            pooled = pooled_rows(study, self.scenario._recipe.copied_arm)
        except CVCIError:  # the experiment lacks a covariate, as `run` documents
            return columns, expansion, path
        pooled_fit = fit_observational(pooled, Criterion(), units, buckets)
        return {**columns, "pooled": pooled_fit.estimator.path(draws).effect}, expansion, path


def _t_test_baseline(exp: Array, obs: Array) -> Array:
    """Return each run's (row's) pooled mean, or the experiment's if Welch's test rejects."""
    sizes = np.array([[exp.shape[1]], [obs.shape[1]]])
    means = np.array([exp.mean(axis=1), obs.mean(axis=1)])
    variances = np.array([exp.var(axis=1, ddof=1), obs.var(axis=1, ddof=1)]) / sizes
    df = variances.sum(axis=0) ** 2 / (variances**2 / (sizes - 1)).sum(axis=0)
    score = (means[1] - means[0]) / np.sqrt(variances.sum(axis=0))
    return pool_unless_rejected(means[0], (sizes * means).sum(axis=0) / sizes.sum(), score, df)
