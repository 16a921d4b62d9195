"""The power that `planning.power` gives, beside that of full fits."""

import argparse
import warnings

import numpy as np
import pandas as pd
from planned_trials import Binary, Normal, Survival, Trial, full_fits, rejections
from reporting import markdown, publish

from cvcistats import planning

TRIALS = [
    Trial(Normal(0.45), 50, 50),
    Trial(Normal(0.45), 67, 33),
    Trial(Normal(0.6, (1.5, 1)), 67, 33),
    Trial(Normal(0.75, (1, 2)), 67, 33),
    Trial(Normal(0.6, (1, 2)), 33, 67),
    Trial(Normal(0.35, n_covariates=3), 67, 33),
    Trial(Normal(0.25), 200, 100, 150, "both"),
    Trial(Binary(0.5, 0.28), 50, 50),
    Trial(Binary(0.12, 0.33), 67, 33),
    Trial(Binary(0.3, 0.1), 78, 39),
    Trial(Binary(0.3, 0.1), 33, 17),
    Trial(Binary(0.55, 0.4), 100, 100, 150, "both"),
    Trial(Binary(0.15, 0.4, "ratio"), 50, 50),
    Trial(Binary(0.5, 0.25, "ratio"), 67, 33),
    Trial(Binary(0.15, 0.3, "ratio"), 171, 85),
    Trial(Binary(0.15, 0.3, "ratio"), 71, 35),
    Trial(Binary(0.04, 0.09, "ratio"), 300, 300),
    Trial(Binary(0.6, 0.35, "odds_ratio"), 67, 33, 200),
    Trial(Survival(0.55, 0.7), 50, 50),
    Trial(Survival(0.5, 0.5), 67, 33),
    Trial(Survival(1.7, 0.8), 67, 33),
    Trial(Survival(0.6, 0.95, "fixed follow-up"), 50, 50),
    Trial(Survival(0.65, 0.35, "fixed follow-up"), 267, 133),
    Trial(Survival(0.75, 0.6, "random dropout"), 200, 200),
    Trial(Survival(0.65, 0.6), 133, 67, 150, "both"),
]
# These came out over 3 points from their plans, and get four times the data sets to settle it.
RECHECKED = [Normal(0.35, n_covariates=3), Survival(1.7, 0.8)]


def compared(trial, fits):
    """Return the planned and the fitted power of each test, in percent."""
    plan, bound = trial.plan | {"n_exp": trial.n_exp, "biases": 0}, 0.25 * trial.sigma
    found = {}
    for name, max_bias, cap in (
        ("Alone", np.inf, None),
        ("Bounded", bound, None),
        ("Capped", bound, 0.1),
    ):
        planned = planning.power(**plan, max_bias=max_bias, max_alpha=cap)["power"].iloc[-1]
        found[name] = 100 * planned, rejections(fits, 0.025, trial.side, max_bias, cap)
    planned = planning.power(**plan | {"alpha": 0.05, "alternative": "two-sided"})["power"][1]
    fitted = np.mean([fit is not None and fit.pvalue(0.0) < 0.05 for fit in fits])
    return found | {"Robust, two-sided": (100 * planned, 100 * fitted)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=625, help="data sets a row, a square number")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The trial has")
    rows, gaps = [], []
    for index, trial in enumerate(TRIALS):
        n_runs = 4 * args.runs if trial.outcome in RECHECKED else args.runs
        found = compared(trial, full_fits(trial, n_runs, (7, index)))
        if trial.n_exp >= 100:
            gaps.append([abs(planned - fitted) for planned, fitted in found.values()])
        source = f"{trial.n_obs} {trial.external}"
        rows.append(
            {
                "Outcome": trial.outcome,
                "Trial": f"{trial.n_treated}:{trial.n_controls}",
                "Source": source,
            }
            | {name: "{:.1f}, {:.1f}".format(*pair) for name, pair in found.items()}
        )
    largest = np.max(gaps, axis=0)
    note = (
        f"{args.runs} data sets a row, and {4 * args.runs} for the row with covariates and the "
        "hazard ratio of 1.7. "
        f"From 100 rows up, the largest gap is {largest[:3].max():.1f} points for the one-sided "
        f"tests, and {largest[3]:.1f} for the robust one."
    )
    publish("planned outcomes", f"{markdown(pd.DataFrame(rows))}\n\n{note}", args.write)


if __name__ == "__main__":
    main()
