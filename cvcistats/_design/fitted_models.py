"""Read one coefficient from another library's fitted model, without importing that library."""

import math
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, listing, suggestion

# What statsmodels, linearmodels and lifelines call the coefficients and their standard errors.
_SPELLINGS = ("params", "bse"), ("params", "std_errors"), ("params_", "standard_errors_")
_UNSETTLED = 0.01  # a remaining Newton step, in standard errors


def read_coefficient(result: Any, term: Any) -> tuple[float, float, float]:
    """Return the estimate, its standard error, and the degrees of freedom of the model's tests."""
    params, errors = _coefficients(result)
    if isinstance(params, pd.Series):
        names = list(params.index)
    else:  # the model was fitted to arrays, or its results have no labels
        names = list(getattr(result.model, "exog_names", None) or range(len(params)))
    # A parametric model of lifelines names a coefficient by its parameter and its covariate.
    places = [i for i, x in enumerate(names) if x == term or (type(x) is tuple and x[-1] == term)]
    if len(places) != 1:
        fault = "several terms named" if places else "no term"
        raise CVCIError(
            f"The model has {fault} {term!r}. Its terms are {listing(names, most=30)}."
            + ("" if places else suggestion(term, names))
        )
    if not _has_converged(result):
        raise CVCIError(
            "The model's fit did not converge, so its coefficients are not estimates. Fit it again "
            "with more iterations or fewer terms."
        )
    estimate, std_err = (float(np.asarray(x)[places[0]]) for x in (params, errors))
    if not (math.isfinite(estimate) and 0 < std_err < math.inf) or _is_aliased(result, places[0]):
        raise CVCIError(
            f"The model gives {term!r} no finite standard error. Remove terms that are collinear "
            "with it or that separate the outcome, and fit it again."
        )
    df = math.inf
    if getattr(result, "use_t", False) or getattr(result, "debiased", False):
        df = float(getattr(result, "df_resid_inference", None) or result.df_resid)
    return estimate, std_err, df


def _coefficients(result: Any) -> tuple[Any, Any]:
    for spelling in _SPELLINGS:
        try:
            params, errors = (getattr(result, name) for name in spelling)
        except (AttributeError, ValueError, NotImplementedError):  # a fit may lack a covariance
            continue
        if np.ndim(params) == 1:
            return params, errors
    raise CVCIError(
        f"A {type(result).__name__} has no list of coefficients with standard errors. Pass a model "
        "of one outcome from statsmodels, linearmodels or lifelines, after its fit() and without "
        "regularisation, or give the two numbers to Published."
    )


def _is_aliased(result: Any, place: int) -> bool:
    """Return whether the term is collinear, as statsmodels still gives it a finite error."""
    design = getattr(getattr(result, "model", None), "exog", None)
    if not (isinstance(design, np.ndarray) and design.shape[1:] == np.shape(result.params) != (1,)):
        return False
    scaled = design / np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    rank = np.linalg.matrix_rank
    return bool(rank(np.delete(scaled, place, axis=1)) == rank(scaled))


def _has_converged(result: Any) -> bool:
    flags = getattr(result, "converged", None), getattr(result, "mle_retvals", {}).get("converged")
    if any(flag is not None and not flag for flag in flags):
        return False
    if type(result).__name__ != "PHRegResults":
        return True
    # It keeps no record of its iterations.
    with np.errstate(all="ignore"):
        step = result.cov_params() @ result.model.score(result.params)
        return not (np.abs(step) > _UNSETTLED * result.bse).any()
