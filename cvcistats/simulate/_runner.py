"""Run a scenario many times, over biases and sample sizes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, warn
from cvcistats._core.limits import MOST_RUNS, check_count
from cvcistats._core.running import Rng, Workers, seed_from
from cvcistats._experimental.methods import MethodName
from cvcistats._fitting.options import FitOptions, FoldCount, Lambdas, check_alpha
from cvcistats._inference.capped import check_cap
from cvcistats._inference.robust import Alternative, check_alternative, tail_area
from cvcistats.simulate._batch import Batch
from cvcistats.simulate._scenarios import Scenario
from cvcistats.simulate._testing import Tests

_BATCH_ROWS = 200_000
_LARGEST_BATCH = 100


def run(
    scenario: Scenario,
    *,
    biases: Sequence[float] | None = None,
    n_exp: Sequence[int] | None = None,
    n_obs: Sequence[int] | None = None,
    n_runs: int = 1000,
    method: MethodName = "aipw",
    n_folds: FoldCount = 5,
    n_repeats: int = 100,
    lambdas: Lambdas = None,
    rng: Rng = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
    alpha: float | None = None,
    alternative: Alternative = "two-sided",
    max_bias: float | None = None,
    max_alpha: float | None = None,
) -> pd.DataFrame:
    """Measure the error of CVCI and of its simplest rivals.

    The rivals are "experiment", "observational", "pooled" (if the experiment has the covariates of
    `formula_obs`) and, for ``y ~ 1``, "test_then_pool". With one seed, every bias and every method
    sees the same noise, so their differences are more precise than the Monte Carlo errors suggest.
    A run that does not identify the effect is left out, with a warning.

    Parameters
    ----------
    scenario : Scenario
        The data to draw, from `no_covariates`, `linear` or `semi_synthetic`.
    biases, n_exp, n_obs : sequence, optional
        Values to try in place of the scenario's own, in every combination.
    n_runs : int, default 1000
        The number of data sets for each combination.
    method, n_folds, n_repeats, lambdas
        The settings of the estimator, as for `~cvcistats.cvci`.
    rng : int, numpy Generator or None, default 0
        The seed of the data and of the splits.
    n_jobs, progress
        As for `~cvcistats.cvci`. The result does not depend on them.
    alpha : float, optional
        The level at which to test each run for a zero effect, as `~cvcistats.cvci` would with the
        same seed. By default there are no tests, which is two to three times as fast.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        The side of the tests. It needs `alpha`.
    max_bias : float, optional
        A bound on the bias. It needs `alpha`, and adds the estimator "bounded", which has the
        estimate and the test of `~cvcistats.CVCIResults.bias_bounds`.
    max_alpha : float, optional
        The error rate that no bias can push that test past. It needs `max_bias`.

    Returns
    -------
    DataFrame
        A row for each `n_exp`, `n_obs`, `obs_bias` and `estimator`, with its `mse`, `bias` and
        `sd`, and for "cvci" the mean ``lambda`` and `weight`. Each has its Monte Carlo standard
        error beside it, as in `mse_se`. With `alpha`, the rows "cvci" (the robust test),
        "experiment" and "bounded" also have the test's rate of `rejection`, and the two-sided
        interval's `coverage` and mean `length`. For a one-sided test, that interval's level is
        1 - 2 `alpha`.

    Examples
    --------
    >>> from cvcistats import simulate
    >>> table = simulate.run(simulate.linear(), biases=[0, 0.75], n_runs=200, n_repeats=5)
    >>> mse = table.pivot(index="obs_bias", columns="estimator", values="mse")
    >>> (mse["cvci"] < mse["experiment"]).tolist()  # a gain without bias, a loss with some
    [True, False]
    """
    _check_scenario(scenario)
    options = FitOptions(
        method=method, n_folds=n_folds, n_repeats=n_repeats, lambdas=lambdas, seed=seed_from(rng)
    )
    axes = (
        _values("n_exp", n_exp, scenario.n_exp),
        _values("n_obs", n_obs, scenario.n_obs),
        _values("biases", biases, scenario.bias),
    )
    cells = [replace(scenario, n_exp=e, n_obs=o, bias=b) for e, o, b in itertools.product(*axes)]
    tests = _tests(alpha, alternative, max_bias, max_alpha)
    results = _simulate(cells, options, n_runs, Workers(n_jobs, progress), tests)
    return pd.DataFrame(
        row for cell, runs in zip(cells, results, strict=True) for row in _summarise(cell, runs)
    )


def estimates(
    scenario: Scenario,
    *,
    n_runs: int = 1000,
    method: MethodName = "aipw",
    n_folds: FoldCount = 5,
    n_repeats: int = 100,
    lambdas: Lambdas = None,
    rng: Rng = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Return the single runs that `run` summarises, as for a histogram.

    Parameters
    ----------
    scenario, n_runs, method, n_folds, n_repeats, lambdas, rng, n_jobs, progress
        As for `run`.

    Returns
    -------
    DataFrame
        A row for each run, with CVCI's ``lambda`` and `weight`, and a column for each estimator.
        The true effect is the scenario's `effect`.

    Examples
    --------
    >>> from cvcistats import simulate
    >>> list(simulate.estimates(simulate.linear(), n_runs=10, n_repeats=1))
    ['lambda', 'weight', 'cvci', 'experiment', 'observational', 'pooled']
    """
    _check_scenario(scenario)
    options = FitOptions(
        method=method, n_folds=n_folds, n_repeats=n_repeats, lambdas=lambdas, seed=seed_from(rng)
    )
    (runs,) = _simulate([scenario], options, n_runs, Workers(n_jobs, progress))
    return runs


def _tests(
    alpha: float | None, alternative: Alternative, max_bias: float | None, max_alpha: float | None
) -> Tests | None:
    check_alternative(alternative)
    if alpha is None:
        if max_bias is not None or max_alpha is not None or alternative != "two-sided":
            raise CVCIError(
                "alternative, max_bias and max_alpha describe tests, which need alpha, as in "
                "alpha=0.05."
            )
        return None
    check_alpha(alpha)
    check_alpha(2 * tail_area(alpha, alternative))
    if max_bias is not None and not (isinstance(max_bias, Real) and max_bias >= 0):
        raise CVCIError(f"max_bias must be a number from 0 up, not {max_bias!r}.")
    check_cap(max_alpha, alpha, has_bound=max_bias is not None)
    return Tests(alpha, alternative, max_bias, max_alpha)


def _check_scenario(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        raise CVCIError(
            "scenario must come from calling simulate.no_covariates(), simulate.linear() or "
            f"simulate.semi_synthetic(), but is a {type(scenario).__name__}."
        )


def _values(keyword: str, given: Any, default: float) -> list[Any]:
    values = np.atleast_1d(default if given is None else given)
    if values.ndim != 1 or not len(values):
        raise CVCIError(f"{keyword} must be a sequence with at least one number.")
    return list(values.tolist())


def _simulate(
    cells: list[Scenario],
    options: FitOptions,
    n_runs: int,
    workers: Workers,
    tests: Tests | None = None,
) -> Iterator[pd.DataFrame]:
    check_count("n_runs", n_runs, 2, MOST_RUNS)
    batches = []
    for cell in cells:
        # An experimental row takes part in every split, and costs accordingly.
        size = int(np.clip(_BATCH_ROWS // (cell.n_obs + 20 * cell.n_exp), 2, _LARGEST_BATCH))
        batches.append(
            [Batch(cell, options, first, size, tests) for first in range(0, n_runs, size)]
        )
    results = workers.map(
        Batch.estimates, list(itertools.chain(*batches)), "runs", in_processes=True
    )
    for of_cell in batches:
        runs = pd.concat(itertools.islice(results, len(of_cell))).iloc[:n_runs]
        if n_failed := int(runs.isna().any(axis=1).sum()):
            warn(f"{n_failed:,} of {n_runs:,} runs did not identify the effect, and are left out.")
        yield runs
    next(results, None)  # lets the workers and the progress bar close


def _summarise(cell: Scenario, runs: pd.DataFrame) -> Iterator[dict[str, Any]]:
    def mean(name: str, values: "pd.Series[float]") -> dict[str, float]:
        return {name: values.mean(), f"{name}_se": values.std() / np.sqrt(values.count())}

    for estimator in [x for x in runs.columns.drop(["lambda", "weight"]) if " " not in x]:
        errors = runs[estimator] - cell.effect
        spread = errors.std()
        yield {
            "n_exp": cell.n_exp,
            "n_obs": cell.n_obs,
            "obs_bias": cell.bias,
            "estimator": estimator,
            **mean("mse", errors**2),
            **mean("bias", errors),
            "sd": spread,
            "sd_se": ((errors - errors.mean()) ** 2).sem() / (2 * spread),
            **(mean("lambda", runs["lambda"]) if estimator == "cvci" else {}),
            **(mean("weight", runs["weight"]) if estimator == "cvci" else {}),
            **{
                key: value
                for name in ("coverage", "length", "rejection")
                if f"{estimator} {name}" in runs
                for key, value in mean(name, runs[f"{estimator} {name}"]).items()
            },
        }
