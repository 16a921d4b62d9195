"""The front for users who have estimates and no rows."""

from collections.abc import Mapping

from cvcistats._api import CVCI
from cvcistats._combining.sources import MaxWeight
from cvcistats._core.errors import Message
from cvcistats._core.limits import MOST_FOLDS, MOST_SOURCES, check_count
from cvcistats._design.published import Published
from cvcistats._fitting.estimates import fit_estimates
from cvcistats._fitting.options import FitOptions
from cvcistats._results import CVCIResults
from cvcistats._results.model_data import StoredData
from cvcistats._results.storage.model_record import ModelRecord


def combine(
    exp: Published,
    obs: Published | Mapping[str, Published],
    *,
    corr: float | Mapping[str, float] = 0,
    n_folds: int = 5,
    max_weight: MaxWeight = None,
) -> CVCIResults:
    """Combine an experiment's estimate with others, given only their standard errors.

    This is what `cvci` gives for a large experiment, whatever the estimator. It needs no seed. You
    vouch that `exp` is from a randomised experiment, unbiased and roughly normal, and that all
    estimates are of the same effect.

    Parameters
    ----------
    exp : Published
        The experiment's effect.
    obs : Published or dict
        Another estimate of it, which may be biased, or a dict from names to several. If one
        estimate was made with ``ratio=True``, all must be.
    corr : float or dict, default 0
        The correlation of each source with `exp`, or a dict by source. If two differences share an
        arm, it is the variance of that arm's mean over the product of their standard errors. The
        sources are taken as uncorrelated with each other, so the squares must sum to less than 1.
    n_folds : int, default 5
        The number of folds that the experiment would have had.
    max_weight : float or "precision", optional
        The most weight that the other estimates may get, as for `cvci`.

    Returns
    -------
    CVCIResults
        The results. What needs rows, such as `arms`, `balance` and `compare`, raises a `CVCIError`
        that says so. The counts of rows are 0, and normal draws stand in for the bootstrap.

    Examples
    --------
    >>> from cvcistats import Published, combine
    >>> trial = Published.from_interval(0.72, 0.5, 1.04, ratio=True)
    >>> registry = Published.from_interval(0.8, 0.71, 0.9, ratio=True)
    >>> combine(trial, registry).effects()["estimate"].round(2).item()
    0.8
    """
    options = FitOptions(
        n_folds=check_count("n_folds", n_folds, 2, MOST_FOLDS), max_weight=max_weight
    )
    given = obs if isinstance(obs, Mapping) else {"obs": obs}
    sources = {str(name): source for name, source in given.items()}
    if not 0 < len(sources) == len(given) <= MOST_SOURCES:
        raise Message("{obs} must have from 1 to {most} sources, with different names.").error(
            most=MOST_SOURCES
        )
    record = ModelRecord(
        keywords={},
        objects={},
        outcome="",
        terms=(),
        design=None,
        why_no_design="there are no rows.",
        data=None,
        is_of_estimates=True,
    )
    return CVCIResults(CVCI(StoredData(record, {})), fit_estimates(exp, sources, corr, options))
