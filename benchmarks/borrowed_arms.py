"""External controls beside a trial arm that needs correcting, and two tests on sparse data."""

import argparse
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from reporting import fit_quietly, markdown, publish
from scipy import special

from cvcistats import CVCIError, CVCIWarning, Published

QUICK = {"n_boot": 0, "n_repeats": 10}
EFFECT = 0.5
BOUND = 0.05
BORROWED = {
    "Complete": {},
    "Missing outcomes": {"missing": "adjust"},
    "Missing outcomes, `reweight`": {"missing": "adjust", "reweight": True},
    "Missing outcomes, `Published`": {"missing": "adjust"},
    "Propensities": {"propensity": "~ x"},
}


def borrowed_run(name, run):
    rng, keywords = np.random.default_rng((6, run)), BORROWED[name]
    x, in_obs, treat = rng.normal(size=200), rng.normal(size=800), np.arange(200) % 2
    if "propensity" in keywords:
        treat = 1 * (rng.random(200) < special.expit(0.7 * x))
    y = x + treat * (EFFECT + 0.8 * x) + rng.normal(size=200)
    if "missing" in keywords:
        y[rng.random(200) < special.expit(np.where(treat, x - 0.8, -1.2 - 0.6 * x))] = np.nan
    obs = pd.DataFrame({"y": in_obs + rng.normal(size=800), "treat": 0, "x": in_obs})
    if "Published" in name:
        obs = Published(obs["y"].mean(), obs["y"].sem(), of="control")
    exp = pd.DataFrame({"y": y, "treat": treat, "x": x})
    res = fit_quietly("y ~ treat + x", None, exp, obs, **QUICK, **keywords)
    bounded = res.bias_bounds(BOUND, value=EFFECT).iloc[0]
    errors = np.array([res.ate, res.ate_exp, res.ate_obs]) - EFFECT
    return *errors, res.ate_pvalue(EFFECT) > 0.05, bounded["p_value"] > 0.05


def borrowed(n_runs):
    for name in BORROWED:
        ate, exp, obs, robust, bounded = np.transpose(
            [borrowed_run(name, x) for x in range(n_runs)]
        )
        yield {
            "Trial": name,
            "Bias of `ate_obs` / its SD": f"{obs.mean() / obs.std():.2f}",
            "MSE": f"{(ate @ ate) / (exp @ exp):.2f}",
            "Robust covers": f"{100 * robust.mean():.1f}",
            "Bounded covers": f"{100 * bounded.mean():.1f}",
        }


def binary(rng, treat, risk, **columns):
    return pd.DataFrame({"y": 1 * (rng.random(len(treat)) < risk), "treat": treat, **columns})


def heterogeneity_run(risk, rng):
    exp, obs = (
        binary(
            rng, np.arange(200 * k) % 2, risk, g=np.repeat([0, 1, 2], k * np.array([15, 45, 140]))
        )
        for k in (1, 4)
    )
    res = fit_quietly("y ~ treat", None, exp, obs, by="g", n_boot=0, n_repeats=3)
    return [res._fit.subgroups.heterogeneity_pvalue < 0.05]


def odds_run(risks, rng):
    """The controls' log odds are off by the bound, in the direction that favours each test."""
    treat, effect = np.arange(200) % 2, special.logit(risks) @ [-1, 1]
    exp, rejected = binary(rng, treat, np.take(risks, treat)), []
    for sign, side in (1, "larger"), (-1, "smaller"):
        obs = binary(rng, np.zeros(1000, int), special.expit(special.logit(risks[0]) - sign * 0.1))
        res = fit_quietly("y ~ treat", None, exp, obs, measure="odds_ratio", n_boot=0, n_repeats=1)
        rejected.append(res.bias_bounds(0.1, 0.025, side, effect)["p_value"].iloc[0] < 0.025)
    return rejected


def sparse(n_runs):
    for test, design, run, case in (
        ("Heterogeneity, 5%", "A risk of 0.5", heterogeneity_run, 0.5),
        ("Heterogeneity, 5%", "A risk of 0.25", heterogeneity_run, 0.25),
        ("Bounded odds ratio, 2.5%", "6 and 20 events expected", odds_run, (0.2, 0.06)),
    ):
        rejected = []
        for index in range(n_runs):
            with suppress(CVCIError):  # an arm without events
                rejected.append(run(case, np.random.default_rng((7, index))))
        errors = ", ".join(f"{100 * x:.1f}" for x in np.mean(rejected, axis=0))
        yield {"Test": test, "Design": design, "Error": errors}


def main():
    tables = {"borrowed": (borrowed, 2000), "sparse": (sparse, 1500)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--runs", type=int, help="data sets a row (default: as in the manual)")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    warnings.simplefilter("ignore", CVCIWarning)
    for name in args.only:
        rows, n_runs = tables[name][0], args.runs or tables[name][1]
        table = markdown(pd.DataFrame(rows(n_runs)))
        publish(name, f"{table}\n\n{n_runs} data sets a row.", args.write)


if __name__ == "__main__":
    main()
