"""Plot a simulation's mean squared errors."""

from typing import TYPE_CHECKING

import pandas as pd

from cvcistats._core.errors import CVCIError, listing
from cvcistats._report.figures import COLOURS, LABELS, canvas, legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {
    "obs_bias": "Bias of the observational data",
    "n_obs": "Observational rows",
    "n_exp": "Experimental rows",
}
_STYLES = {"cvci": "o-", "experiment": "--", "observational": ":", "pooled": "-."}


def plot(table: pd.DataFrame, *, relative: bool = False, ax: "Axes | None" = None) -> "Figure":
    """Plot each estimator's MSE against whichever of bias and sample size varies.

    Bands are two Monte Carlo standard errors. The vertical axis stops where the biased estimators
    leave the picture.

    Parameters
    ----------
    table : DataFrame
        The result of `run`, in which exactly one of `obs_bias`, `n_obs` and `n_exp` varies.
    relative : bool, default False
        Whether to divide by the MSE of the experiment alone.
    ax : matplotlib Axes, optional
        The axes to draw on. By default there is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure.

    Examples
    --------
    >>> from cvcistats import simulate
    >>> table = simulate.run(simulate.linear(), biases=[0, 0.5, 1], n_runs=100, n_repeats=5)
    >>> figure = simulate.plot(table, relative=True)
    """
    if not (isinstance(table, pd.DataFrame) and {*_AXES, "estimator", "mse"} <= set(table)):
        raise CVCIError("plot needs the table that simulate.run returns.")
    varying = [name for name in _AXES if table[name].nunique() > 1]
    if len(varying) != 1:
        raise CVCIError(
            f"plot needs exactly one of {listing(_AXES)} to vary, but {len(varying)} do. Select "
            'rows first, as in table.query("n_exp == 50"), or give run several biases.'
        )
    mse, error = (
        table.pivot(index=varying[0], columns="estimator", values=v) for v in ("mse", "mse_se")
    )
    if relative:
        mse, error = (x.div(mse["experiment"], axis=0) for x in (mse, error))
    figure, ax = canvas(ax)
    for name in table["estimator"].unique():
        colour, lower, upper = (
            COLOURS[name],
            mse[name] - 2 * error[name],
            mse[name] + 2 * error[name],
        )
        ax.plot(mse[name], _STYLES.get(name, "-"), color=colour, markersize=4, label=LABELS[name])
        ax.fill_between(mse.index, lower, upper, color=colour, alpha=0.15, linewidth=0)
    adaptive = mse.drop(columns=["observational", "pooled", "bounded"], errors="ignore")
    ax.set_ylim(0, 1.5 * adaptive.to_numpy().max())
    if varying[0] != "obs_bias":
        ax.set_xscale("log")
        ax.set_xticks(mse.index, [f"{size:,}" for size in mse.index])
        ax.set_xticks([], minor=True)
    ax.set_xlabel(_AXES[varying[0]])
    ax.set_ylabel("MSE relative to the experiment alone" if relative else "Mean squared error")
    legend_below(ax)
    return figure
