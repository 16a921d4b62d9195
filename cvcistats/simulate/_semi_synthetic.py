"""A scenario made from the user's own two data sets."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, warn
from cvcistats._core.linalg import pack, solve
from cvcistats._core.rows import Array, Rows, RowsInMemory
from cvcistats._design.assembly import build_study
from cvcistats._design.formulas.engines import EngineName
from cvcistats._design.formulas.formula import callers_scope
from cvcistats._design.spec import BySource, ModelSpec
from cvcistats.simulate._scenarios import Recipe, Scenario


@dataclass(frozen=True)
class _Source:
    """Real covariates, with the means and spread that least squares gives them."""

    covariates: pd.DataFrame
    outcome_name: str
    treated: Array
    means: Array
    noise: float
    bias_carrier: Array  # added to the means, it raises the effect by one

    def rows(self, n_rows: int) -> Array:
        """Return rows evenly spaced within the arms, with repeats if there are too few."""
        by_arm = np.argsort(self.treated, kind="stable")
        return np.sort(by_arm[np.arange(n_rows) * len(by_arm) // n_rows])

    def stack(
        self, rng: np.random.Generator, n_runs: int, n_rows: int, shift: float
    ) -> pd.DataFrame:
        rows = np.tile(self.rows(n_rows), n_runs)
        frame = self.covariates.take(rows).reset_index(drop=True)
        means = self.means[rows] + shift * self.bias_carrier[rows]
        frame[self.outcome_name] = rng.normal(means, self.noise)
        return frame


@dataclass(frozen=True)
class _SemiSynthetic(Scenario):
    _exp: _Source = field(repr=False)
    _obs: _Source = field(repr=False)
    _row_effects: Array = field(repr=False)  # of the experiment's rows
    # The source's effect in each row that it is averaged over, and NaN in the table's other rows
    _obs_effects: Array = field(repr=False)
    _is_over_exp: bool = field(repr=False)  # whether those rows are the experiment's, or its own
    _analysis: Recipe = field(repr=False)

    @property
    def effect(self) -> float:
        return float(self._row_effects[self._exp.rows(self.n_exp)].mean())

    @property
    def _recipe(self) -> Recipe:
        return self._analysis

    def _stack(self, rng: np.random.Generator, n_runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        kept = self._exp.rows(self.n_exp) if self._is_over_exp else self._obs.rows(self.n_obs)
        shift = self.effect + self.bias - np.nanmean(self._obs_effects[kept])
        return (
            self._exp.stack(rng, n_runs, self.n_exp, 0.0),
            self._obs.stack(rng, n_runs, self.n_obs, shift),
        )


def semi_synthetic(
    formula_obs: str,
    formula_exp: str | None = None,
    data_exp: Any = None,
    data_obs: Any = None,
    *,
    treatment: BySource = None,
    treated: Any = None,
    engine: EngineName = "patsy",
) -> Scenario:
    """Return a scenario that keeps your covariates, refits both formulas, and redraws the noise.

    The noise is normal, with each source's residual standard deviation. The true effect is the
    experiment's least-squares estimate, and the bias starts at the gap between the two fits. As in
    the paper, an arm that the sources share gets separate means and independent noise in each, and
    counts towards `n_obs`. Incomplete rows are left out, with a warning. At other sample sizes,
    rows are thinned or repeated evenly within the arms, and an effect that varies with the
    covariates is averaged over the rows that remain.

    Parameters
    ----------
    formula_obs, formula_exp : str
        As for `~cvcistats.cvci`. The outcome must be a number, and not a time to an event.
    data_exp, data_obs : DataFrame
        The experiment, and one table of observational data that fits in memory.
    treatment, treated, engine
        As for `~cvcistats.cvci`.

    Returns
    -------
    Scenario
        Its data have the formulas' covariates and a simulated outcome.

    Examples
    --------
    >>> from cvcistats import datasets, simulate
    >>> nsw, psid = datasets.load_lalonde()
    >>> scenario = simulate.semi_synthetic("re78 ~ treat + re75", None, nsw, psid)
    >>> round(scenario.effect), round(scenario.bias)
    (1750, -2332)
    """
    spec = ModelSpec(
        formula_obs=formula_obs,
        formula_exp=formula_exp or formula_obs,
        treatment=treatment,
        treated=treated,
        engine=engine,
    )
    study = build_study(spec, data_exp, data_obs, callers_scope())
    if len(study.sources) > 1 or not study.tables or study.spec.chosen_measure.needs_times:
        raise Message(
            "semi_synthetic needs one table as {data_obs}, and an outcome that is a number."
        ).error()
    (source,) = study.tables
    rows, own, frame = source.rows, source.rows.own, study.exp.frame
    if not isinstance(own, RowsInMemory):
        raise Message(
            "semi_synthetic needs {data_obs} in memory. Pass a sample of its rows."
        ).error()
    if n_dropped := int((~study.exp.kept).sum()) + own.rows.n_dropped:
        warn(f"The scenario leaves out {n_dropped:,} rows with missing values.")
    formulas = study.exp.reader.formula, source.cohort.reader.formula
    names = [
        f.outcome_label if f.outcome_label.isidentifier() else "simulated_outcome" for f in formulas
    ]
    exp, exp_params = _refit(frame[list(formulas[0].uses)], names[0], [study.rows])
    template = source.design.encoder.template
    covariates = pd.DataFrame(dict(template.arrays), index=pd.RangeIndex(template.n_rows))
    parts = [own.rows] if rows.shared is None else [own.rows, rows.shared]
    obs, obs_params = _refit(covariates, names[1], parts)
    if source.cohort.shared_arm:  # the bias belongs to the source's own rows
        obs = replace(obs, bias_carrier=obs.bias_carrier - 1)

    obs_effects = np.full(len(obs.means), rows.contrast @ obs_params)
    if isinstance(rows.population, str):
        obs_effects[len(own.rows) :] = np.nan
        obs_effects[: len(own.rows)] = own.rows.contrast @ obs_params
    elif rows.population is not None:  # the runs must average over the same rows
        obs_effects = np.full(len(exp.means), np.nan)
        obs_effects[rows.population.key] = rows.population.contrast @ obs_params
        extra = [name for name in covariates if name in frame and name not in exp.covariates]
        exp = replace(exp, covariates=exp.covariates.join(frame[extra]))
    arms = study.exp.reader.arms
    spec = replace(
        spec,
        formula_exp=f"{names[0]} ~ {formulas[0].right_side}",
        formula_obs=f"{names[1]} ~ {formulas[1].right_side}",
        treated=arms and arms.treated,
    )
    recipe = Recipe(spec, {**formulas[0].names, **formulas[1].names}, source.cohort.shared_arm)
    row_effects = np.broadcast_to(study.rows.contrast @ exp_params, len(study.rows))
    sizes, gap = (len(exp.means), len(obs.means)), np.nanmean(obs_effects) - row_effects.mean()
    is_over_exp = isinstance(rows.population, Rows)
    return _SemiSynthetic(
        *sizes, float(gap), exp, obs, row_effects, obs_effects, is_over_exp, recipe
    )


def _refit(covariates: pd.DataFrame, name: str, parts: list[Rows]) -> tuple[_Source, Array]:
    design, outcome, treated = (
        np.concatenate([getattr(rows, part) for rows in parts])
        for part in ("design", "outcome", "treated")
    )
    solution = solve(pack(design.T @ design), (outcome @ design)[None])
    (params,) = solution.values
    means = design @ params
    noise = (outcome - means).std(ddof=int((~solution.aliased).sum()))
    return _Source(covariates, name, treated, means, float(noise), 1.0 * treated), params
