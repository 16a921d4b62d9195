"""The folds of a large experiment, which depend on its estimate and standard error alone.

Its K folds' estimates scatter normally about the whole. The cross-validation error sees that
scatter only through its mean square, which is the variance times a chi-squared Q with K - 1
degrees of freedom. So two values of that mean square do for the folds, and a quadrature over Q
does for the random splits. docs/method/extensions.md has the weight that follows.
"""

from functools import cache

import numpy as np
from scipy import special

from cvcistats._combining.selection import FoldEstimates
from cvcistats._core.rows import Array


def limiting_folds(exp: Array, obs: Array, se: float, n_folds: int, n_nodes: int) -> FoldEstimates:
    """Return the fold estimates of B pairs of estimates, for an experiment with this error."""
    scatter = se * np.sqrt(_chi_squared_nodes(n_folds - 1, n_nodes))[:, None] * [-1, 1]
    ones = np.ones((len(exp), 1))
    return FoldEstimates(
        held_out=exp[:, None, None] + scatter,
        training=exp[:, None, None] - scatter / (n_folds - 1),
        exp=np.broadcast_to(exp[:, None], (len(exp), n_nodes)),
        obs=obs[:, None],
        curvature=ones,
        fold_obs=obs[:, None, None],
        fold_curvature=ones[..., None],
    )


@cache
def _chi_squared_nodes(df: int, n_nodes: int) -> Array:
    """Return the mean within each of so many equally likely ranges."""
    edges = special.chdtri(df, np.linspace(1, 0, n_nodes + 1))
    return np.asarray(df * n_nodes * np.diff(special.chdtr(df + 2, edges)))
