"""The National Supported Work experiment and its survey comparison groups."""

from importlib import resources
from typing import Literal, get_args

import pandas as pd

from cvcistats._core.errors import check_choice

Controls = Literal["psid1", "psid2", "psid3", "cps1", "cps2", "cps3"]


def load_lalonde(controls: Controls = "psid1") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load the LaLonde job-training experiment and one observational control group.

    The National Supported Work Demonstration (NSW) randomised disadvantaged workers to
    subsidised employment in the mid-1970s. LaLonde (1986) assembled it with comparison groups from
    the Panel Study of Income Dynamics (PSID) and the Current Population Survey (CPS). This is the
    subset of men with 1974 earnings chosen by Dehejia and Wahba (1999), as distributed in the R
    package DAAG.

    Parameters
    ----------
    controls : {"psid1", "psid2", "psid3", "cps1", "cps2", "cps3"}, default "psid1"
        The comparison group, of 2490, 253, 128, 15992, 2369 and 429 untreated men. Groups 2 and 3
        are subsets meant to resemble the participants.

    Returns
    -------
    experiment : DataFrame
        The 185 treated and 260 control rows. The columns are `treat`; `age` and `educ` in years;
        the indicators `black`, `hispanic`, `married` and `nodegree` (no high-school diploma);
        earnings in dollars before the programme, `re74` and `re75`, with `u74` and `u75` for
        having none; and the outcome `re78`.
    controls : DataFrame
        The comparison group, with the same columns.

    References
    ----------
    LaLonde, R. J. (1986). Evaluating the econometric evaluations of training programs with
    experimental data. American Economic Review 76, 604-620.

    Dehejia, R. H. and Wahba, S. (1999). Causal effects in nonexperimental studies: reevaluating
    the evaluation of training programs. Journal of the American Statistical Association 94,
    1053-1062.

    Examples
    --------
    >>> from cvcistats import datasets
    >>> nsw, psid = datasets.load_lalonde("psid1")
    >>> nsw.shape, psid.shape
    ((445, 12), (2490, 12))
    """
    check_choice("controls", controls, get_args(Controls))
    with resources.files("cvcistats.datasets").joinpath("lalonde.csv.gz").open("rb") as file:
        table = pd.read_csv(file, compression="gzip")
    sample = table.pop("sample")
    table["u74"] = (table["re74"] == 0).astype("int64")
    table["u75"] = (table["re75"] == 0).astype("int64")
    return (
        table[sample == "nsw"].reset_index(drop=True),
        table[sample == controls].reset_index(drop=True),
    )
