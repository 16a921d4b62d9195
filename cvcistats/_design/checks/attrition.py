"""Doubts about outcomes that were lost."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from cvcistats._core.errors import Message, Note
from cvcistats._core.linalg import regression_squares
from cvcistats._core.rows import Array
from cvcistats._design.cohort import Cohort
from cvcistats._design.covariates import coded_covariates, covariate_uses
from cvcistats._design.experiment import Experiment
from cvcistats._design.tables.reader import Reader, is_complete

FEWEST_LOST = 5
TESTED_ROWS = 50_000
_DEPENDENCE_PVALUE = 0.005
_DEPENDENCE_R2 = 0.005


def _is_predicted(values: Array, columns: list[Array], n_independent: int) -> bool:
    """Return whether centred columns predict `values` by a score test, and by more than a trace."""
    values = values - values.mean()
    if not columns or not values.any():
        return False
    design = np.array(columns)
    squares, rank = regression_squares(design @ design.T, design @ values)
    explained = squares / float(values @ values)
    pvalue = special.chdtrc(rank, n_independent * explained) if rank else 1.0
    return bool(explained > _DEPENDENCE_R2 and pvalue < _DEPENDENCE_PVALUE)


def count_independent(reader: Reader, frame: pd.DataFrame) -> int:
    """Return the number of clusters, or else of rows."""
    return (
        int(frame[reader.extras["groups"]].nunique()) if "groups" in reader.extras else len(frame)
    )


def attrition_notes(
    exp: Experiment, cohorts: Sequence[Cohort], given: pd.DataFrame
) -> Iterator[Note]:
    """Yield a doubt if the loss of outcomes in `given`, the whole experiment, is not random."""
    reader = exp.reader
    if reader.arms is None or exp.kept.all() or reader.keeps_missing_outcomes:
        return
    frame = given.iloc[:: max(1, len(given) // TESTED_ROWS)]
    frame = frame[reader.in_arm(frame, True) | reader.in_arm(frame, False)]
    lost = ~is_complete(frame, reader.formula.outcome_columns)
    if lost.sum() < FEWEST_LOST:
        return
    treated, n_independent = reader.treated(frame), count_independent(reader, frame)
    covariates = coded_covariates(frame, covariate_uses([reader, *(x.reader for x in cohorts)]))
    by_arm = [x * (treated - treated.mean()) for x in covariates]
    causes = {
        "the arm": _is_predicted(1.0 * lost, [treated - treated.mean()], n_independent),
        "the covariates": any(
            _is_predicted(1.0 * lost, columns, n_independent)
            for columns in (covariates, [x - x.mean() for x in by_arm])
        ),
    }
    if found := " and ".join(cause for cause, is_found in causes.items() if is_found):
        yield Message(
            "The loss of outcomes in {data_exp} depends on {found}: {treated:.0%} of the treated "
            "and {controls:.0%} of controls lack one. Dropping them can bias the estimate and its "
            "interval.",
            'Consider {missing="adjust"}.',
        ).doubt(found=found, treated=lost[treated].mean(), controls=lost[~treated].mean())
