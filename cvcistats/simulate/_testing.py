"""Test many runs at once, each as `cvci` would test it alone with the same seed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvcistats._combining.estimator import Estimator
from cvcistats._combining.selection import FoldEstimates, Selection, select
from cvcistats._core.criterion import Criterion
from cvcistats._core.rows import Array, ObservationalRows, Rows, RowsInMemory
from cvcistats._core.running import Stream, generator
from cvcistats._core.units import Buckets, Draws, Influence, Units, UnitSets
from cvcistats._design.study import Study
from cvcistats._experimental.estimator import ExperimentalEstimator
from cvcistats._experimental.influence import left_out_influence
from cvcistats._experimental.methods import Method
from cvcistats._experimental.outcome import regression
from cvcistats._experimental.weighting import Weighting, treated_share
from cvcistats._fitting.cross_validation import folds_of, split_blocks
from cvcistats._fitting.diagnostics import is_continuous
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import make_splitter
from cvcistats._fitting.precision import residual_df
from cvcistats._inference.bounds import BoundedBias
from cvcistats._inference.capped import with_cap
from cvcistats._inference.robust import Alternative, RobustTest, tail_area
from cvcistats._inference.variances import SourceUnits, Variances, estimate_variances
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.linear_path import LinearPath
from cvcistats._observational.objective import Objective


@dataclass(frozen=True)
class Tests:
    alpha: float
    alternative: Alternative
    max_bias: float | None
    max_alpha: float | None

    def outcomes(self, test: RobustTest, ate: Array, effect: float) -> dict[str, Array]:
        """Return each run's results. Intervals are two-sided, with `alpha` in the tested tail."""
        level, side = 2 * tail_area(self.alpha, self.alternative), self.alternative
        found = {
            "cvci": (test.limits(level), test.pvalue(0.0, side)),
            "experiment": (test.usual_limits(level), test.usual_pvalue(0.0, side)),
        }
        columns = {}
        if self.max_bias is not None:
            bounds = np.full(len(ate), float(self.max_bias))
            uncapped = BoundedBias(
                exp=test.ate_exp,
                obs=test.ate_obs[:, 0],
                variances=test.variances,
                alpha=self.alpha,
                alternative=side,
            )
            bounded = with_cap(uncapped, self.max_alpha, ate)
            found["bounded"] = bounded.two_sided().limits(bounds), bounded.pvalues(bounds, 0.0)
            columns["bounded"] = bounded.estimates(bounds)[0]
        for name, ((lower, upper), pvalues) in found.items():
            columns[f"{name} coverage"] = ((lower <= effect) & (effect <= upper)).astype(float)
            columns[f"{name} length"] = upper - lower
            columns[f"{name} rejection"] = (pvalues < self.alpha).astype(float)
        return columns


def stacked_estimator(
    study: Study, method: Method, units: Units, draws: Draws, source: Expansion
) -> Estimator:
    """Return the estimator of a study of stacked runs, which are its draws."""
    rows = study.rows
    model = regression(rows, units, Criterion())[0] if method.uses_model else None
    weighting = Weighting(rows, treated_share(rows))
    return Estimator(
        experiment=ExperimentalEstimator(method, units, model, weighting, draws),
        measure=study.spec.chosen_measure,
        sources=[source],
        holds_out=[False],
    )


def fit_runs(
    study: Study, options: FitOptions, source: Expansion, path: LinearPath, is_one_sided: bool
) -> tuple[Selection, dict[int, Variances]]:
    """Return the runs' estimates, and the variances of each run that could be fitted.

    `path` has the source's fit in each run. The units and splits are those of a single fit.
    """
    n_runs, method = len(path.effect), options.choose_method(study.options)
    one_run = study.rows.head(len(study.rows) // n_runs)
    splitter = make_splitter(study, one_run, options)
    layout = splitter.layout
    members = np.arange(n_runs * layout.count).reshape(n_runs, -1)
    units = Units((layout.of_row + members[:, :1]).ravel(), (range(members.size),))
    draws = Draws(UnitSets.whole(members, members.size), np.eye(n_runs))
    estimator = stacked_estimator(study, method, units, draws, source)

    parts, unit_fits = [], None
    for block in split_blocks(estimator, splitter, options.n_repeats):
        folds = folds_of(block, splitter, draws, options.seed)
        (estimates,), means = estimator.fold_estimates(folds, [draws], [path])
        parts.append(estimates)
        unit_fits = means.unit_fits() if unit_fits is None else unit_fits + means.unit_fits()
    chosen = select(FoldEstimates.of_splits(parts), options.candidates, None)

    _, on_means, leverage = left_out_influence(estimator.experiment, draws, unit_fits)
    on_effect = estimator.measure.effect(on_means[:, :, 0])
    most_df = residual_df(one_run, method.uses_model)
    needs_skew = is_one_sided and is_continuous(study)
    inverses = source.inverse_hessians(draws)
    variances, no_links = {}, np.empty((2, 0), dtype=int)
    for run, objective in enumerate(_objectives(study, n_runs, layout, options.seed)):
        if np.isfinite(chosen.ate[run]):
            expansion, row_counts = objective.expand(path.params[run])
            effects = expansion.effects_given(inverses[run])
            variances[run] = estimate_variances(
                Influence(on_effect[run]),
                [effects.influence @ np.ones(1)],
                leverage[run, :, 0],
                [SourceUnits(row_counts.by_unit, no_links, effects.df)],
                most_df,
                needs_skew,
            )
    return chosen, variances


def _objectives(study: Study, n_runs: int, units: Units, seed: int) -> Iterator[Objective]:
    """Yield each run's least squares on its own observational rows."""
    stacked: ObservationalRows = study.tables[0].rows
    assert isinstance(stacked.own, RowsInMemory)
    own = replace(stacked.own.rows, key=np.arange(len(stacked.own.rows)))
    n_exp, n_obs, n_columns = len(units.of_row), len(own) // n_runs, len(stacked.names)
    buckets = Buckets.choose(n_obs, n_columns, generator(seed, Stream.BUCKETS))
    for run in range(n_runs):
        rows = replace(stacked, own=RowsInMemory(_of_run(own, run, n_obs)))
        if stacked.shared is not None:
            rows = replace(rows, shared=_of_run(stacked.shared, run, n_exp))
        if isinstance(stacked.population, Rows):
            rows = replace(rows, population=_of_run(stacked.population, run, n_exp))
        yield Objective(rows, Criterion(), np.zeros(n_columns), units, buckets)


def _of_run(rows: Rows, run: int, size: int) -> Rows:
    """Return one run's rows, with keys that count from that run's start."""
    part = slice(*np.searchsorted(rows.key, [run * size, (run + 1) * size]))
    return Rows(
        outcome=rows.outcome[part],
        design=rows.design[part],
        contrast=rows.contrast[part] if len(rows.contrast) > 1 else rows.contrast,
        treated=rows.treated[part],
        weights=rows.weights[part],
        offset=rows.offset[part],
        key=rows.key[part] - run * size,
    )
