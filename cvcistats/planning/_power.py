"""The table of a planned trial's power, its plot, and the size that gives a power."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, warn
from cvcistats._inference.operating import PlannedTrial
from cvcistats._inference.robust import Alternative
from cvcistats._report import power_plot
from cvcistats.planning._checks import FEWEST_ROWS, External, checked_number, checked_trial

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_Spread = float | tuple[float, float]
_FEW_ROWS = 20
_FEWEST_CHECKED_ROWS = 100
_MOST_ROWS = 2**40


def power(
    effect: float,
    sd: _Spread,
    n_exp: int,
    *,
    biases: "Sequence[float] | float | None" = None,
    n_obs: int = 0,
    external: External = "controls",
    share_treated: float = 0.5,
    r2: float = 0,
    max_bias: float | None = None,
    max_alpha: float | None = None,
    alpha: float = 0.025,
    alternative: Alternative = "larger",
) -> pd.DataFrame:
    """Tabulate each test's error rates and precision, at each true bias of the external data.

    Parameters
    ----------
    effect : float
        The true effect, on the scale of `ate`. For non-inferiority, subtract the margin from it.
    sd : float or pair
        The outcome's standard deviation within an arm, or those of the treated and the controls.
        The outcome is taken to be normal, unless the pair comes from `binary` or `survival`.
    n_exp : int
        The experiment's rows, both arms together. Fewer than 100 give a warning.
    biases : float or sequence, optional
        The true biases of the observational effect. By default they are a grid of four of the
        experiment's standard errors to either side, with `max_bias` added.
    n_obs : int, default 0
        The observational rows; with `reweight`, their effective number.
    external : {"controls", "both"}, default "controls"
        Whether those rows are all controls, or have both arms in the experiment's proportions.
    share_treated : float, default 0.5
        The share of the experiment that is treated.
    r2 : float, default 0
        The share of the outcome's variance that covariates or a prognostic score remove.
    max_bias : float, optional
        The bound on the bias that the protocol assumes, on the scale of `effect`. It adds the test
        of `CVCIResults.bias_bounds`.
    max_alpha : float, optional
        The error rate that no bias can push that test past. It needs `max_bias`.
    alpha : float, default 0.025
        The tests' level. For the usual two-sided test, pass 0.05.
    alternative : {"larger", "smaller", "two-sided"}, default "larger"
        The side of the tests. An effect that lowers the outcome needs "smaller".

    Returns
    -------
    DataFrame
        A row for each `obs_bias` and `method`: "experiment", "robust" and, with `max_bias`,
        "bounded", which `max_alpha` caps. Its columns are the test's `type_1_error` and `power`,
        the estimate's `bias` and `rmse`, and the two-sided interval's `coverage` and mean `length`.
        For a one-sided test, that interval's level is 1 - 2 `alpha`.

    Examples
    --------
    >>> from cvcistats import planning
    >>> table = planning.power(0.4, 1, 150, n_obs=500, max_bias=0.05, biases=0)
    >>> table.set_index("method")["power"].round(2).to_dict()
    {'experiment': 0.68, 'robust': 0.68, 'bounded': 0.83}
    """
    trial = checked_trial(
        effect=effect,
        sd=sd,
        n_exp=n_exp,
        n_obs=n_obs,
        external=external,
        share_treated=share_treated,
        r2=r2,
        max_bias=max_bias,
        max_alpha=max_alpha,
        alpha=alpha,
        alternative=alternative,
    )
    if biases is None:
        reach = 4 * math.sqrt(trial.covariance[0, 0]) if n_obs else 0
        ends = (
            [] if max_bias is None or math.isinf(max_bias) or not n_obs else [-max_bias, max_bias]
        )
        grid = np.union1d(np.linspace(-1, 1, 17) * reach + 0.0, ends)
    else:
        grid = np.array(
            [checked_number("biases", x) for x in np.atleast_1d(np.asarray(biases, dtype=object))]
        )
        if not len(grid):
            raise CVCIError("biases must have at least one number.")
    return _table(trial, grid)


def sample_size(
    effect: float,
    sd: _Spread,
    *,
    power: float = 0.8,
    n_obs: int = 0,
    external: External = "controls",
    share_treated: float = 0.5,
    r2: float = 0,
    max_bias: float | None = None,
    max_alpha: float | None = None,
    alpha: float = 0.025,
    alternative: Alternative = "larger",
) -> int:
    """Return the fewest experimental rows, both arms together, that give this power.

    With `max_bias`, the bounded test has the power when there is no bias, and keeps its level at
    any bias within the bound. Without it the test is the experiment's own, and `n_obs` saves
    nothing: no one-sided test that holds at any bias can do better. The power for a binary outcome
    rises in small teeth, so a few rows more can have slightly less.

    Parameters
    ----------
    effect : float
        The true effect, on the scale of `ate`. For non-inferiority, subtract the margin from it.
    sd : float or pair
        The outcome's standard deviation within an arm, or those of the treated and the controls.
    power : float, default 0.8
        The chance of rejecting that the trial should have.
    n_obs, external, share_treated, r2, max_bias, max_alpha, alpha, alternative : optional
        As for the function `power`.

    Returns
    -------
    int
        The number of rows. Fewer than 100 give a warning, since the plan is then rough.

    Examples
    --------
    >>> from cvcistats import planning
    >>> planning.sample_size(0.4, 1), planning.sample_size(0.4, 1, n_obs=500, max_bias=0.05)
    (199, 138)
    """
    trial = checked_trial(
        effect=effect,
        sd=sd,
        n_exp=FEWEST_ROWS,
        n_obs=n_obs,
        external=external,
        share_treated=share_treated,
        r2=r2,
        max_bias=max_bias,
        max_alpha=max_alpha,
        alpha=alpha,
        alternative=alternative,
    )
    checked_number("power", power, alpha, 1)
    if not effect or {"larger": effect < 0, "smaller": effect > 0}.get(alternative):
        raise CVCIError(
            f"No trial has power against effect={effect:g} with alternative={alternative!r}. "
            "Change the effect's sign, or the alternative."
        )
    too_few = _fewest_rows(share_treated) - 1
    # A tiny trial with a binary outcome can have power by accident, so the search starts higher.
    enough = max(too_few + 1, _FEWEST_CHECKED_ROWS)
    while replace(trial, n_exp=enough).planned_power() < power:
        too_few, enough = enough, 2 * enough
        if enough > _MOST_ROWS:
            raise CVCIError(f"effect={effect:g} is too small beside sd={sd} for any trial.")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        is_enough = replace(trial, n_exp=middle).planned_power() >= power
        too_few, enough = (too_few, middle) if is_enough else (middle, enough)
    if enough < _FEW_ROWS and n_obs and max_bias is not None:
        warn(
            f"With only {enough} experimental rows, the result would rest on max_bias, and the "
            "trial could neither check that bound nor support the normal approximation."
        )
    else:
        _warn_if_small(enough)
    return enough


def plot_power(
    effect: "float | pd.DataFrame",
    sd: _Spread | None = None,
    n_exp: int | None = None,
    *,
    n_obs: int = 0,
    external: External = "controls",
    share_treated: float = 0.5,
    r2: float = 0,
    max_bias: float | None = None,
    max_alpha: float | None = None,
    alpha: float = 0.025,
    alternative: Alternative = "larger",
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot each test's power and type I error against the true bias.

    Parameters
    ----------
    effect : float or DataFrame
        As for `power`, or the table that it returned. A table needs no other argument, though
        `max_bias` and `max_alpha` are marked on the plot if they are given.
    sd, n_exp : float, optional
        As for `power`. They are required unless `effect` is a table.
    n_obs, external, share_treated, r2, max_bias, max_alpha, alpha, alternative : optional
        As for `power`.
    ax : matplotlib Axes, optional
        The area that the two panels share. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from cvcistats import planning
    >>> figure = planning.plot_power(0.4, 1, 150, n_obs=500, max_bias=0.05)
    """
    if isinstance(effect, pd.DataFrame):
        if not {"obs_bias", "method", "power", "type_1_error"} <= set(effect.columns):
            raise CVCIError("plot_power needs numbers, or the table that power returns.")
        return power_plot.plot_power(effect, max_bias, max_alpha, ax)
    trial = checked_trial(
        effect=effect,
        sd=sd,
        n_exp=n_exp,
        n_obs=n_obs,
        external=external,
        share_treated=share_treated,
        r2=r2,
        max_bias=max_bias,
        max_alpha=max_alpha,
        alpha=alpha,
        alternative=alternative,
    )
    bound = max_bias if max_bias is not None and math.isfinite(max_bias) else 0
    reach = max(4 * math.sqrt(trial.covariance[0, 0]), 1.5 * bound)
    return power_plot.plot_power(
        _table(trial, np.linspace(-reach, reach, 81)), max_bias, max_alpha, ax
    )


def _fewest_rows(share_treated: float) -> int:
    """Return the size at which each arm has the two rows that a variance needs."""
    return math.ceil(2 / min(share_treated, 1 - share_treated) - 1e-9)


def _warn_if_small(n_exp: float) -> None:
    if n_exp < _FEWEST_CHECKED_ROWS:
        warn(
            f"The trial has {n_exp:g} rows, and below {_FEWEST_CHECKED_ROWS} the planned power can "
            "be off by more than 3 points. Check it by fitting simulated trials."
        )


def _table(trial: PlannedTrial, biases: "NDArray[np.float64]") -> pd.DataFrame:
    if trial.n_exp < (fewest := _fewest_rows(trial.share_treated)):
        raise CVCIError(
            f"n_exp={trial.n_exp:g} with share_treated={trial.share_treated:g} leaves an arm fewer "
            f"than two rows, and so no variance. That share needs at least {fewest:,} rows."
        )
    _warn_if_small(trial.n_exp)
    frames = [
        pd.DataFrame({"obs_bias": biases, "method": method, **columns})
        for method, columns in trial.characteristics(biases).items()
    ]
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
