"""What prognostic scores, reweighting, subgroups, several sources and a capped weight gain."""

import argparse
import itertools
from functools import partial

import gain_designs as designs
import numpy as np
import pandas as pd
from coverage_designs import FORMULA, normal
from reporting import fit_quietly, in_parallel, markdown, publish
from sklearn.ensemble import HistGradientBoostingRegressor

from cvcistats import Published

QUICK = {"n_boot": 0, "n_repeats": 10}
# One registry serves this many trials: given it, the score is a covariate like any other.
TRIALS_PER_REGISTRY = 25


def rates(fits, effect):
    misses = np.array([x["p"] < 0.05 for x in fits])
    is_high = np.array([x["exp"] > effect for x in fits])
    return {
        "Covers": f"{100 * (1 - misses.mean()):.1f}",
        "Too high": f"{100 * (misses & is_high).mean():.1f}",
        "Too low": f"{100 * (misses & ~is_high).mean():.1f}",
    }


def overall(res, effect):
    return {
        "ate": res.ate,
        "exp": res.ate_exp,
        "p": res.ate_pvalue(effect),
        "sides": [
            res.ate_pvalue(effect, alternative=side) < 0.025 for side in ("larger", "smaller")
        ],
        "length": np.ptp(res.ate_conf_int()),
        "exp_length": np.ptp(res._fit.test.usual_interval(0.05)),
        "weights": res.sources["weight"].to_numpy(),
    }


def mean(fits, name):
    return np.mean([x[name] for x in fits], axis=0)


def mse(fits, name, effect):
    return np.mean([(x[name] - effect) ** 2 for x in fits])


class Remembered(HistGradientBoostingRegressor):
    """Fitted once to each registry."""

    last = None, None

    def fit(self, design, outcome):
        if Remembered.last[0] != outcome[0]:
            fitted = HistGradientBoostingRegressor(**self.get_params()).fit(design, outcome)
            Remembered.last = outcome[0], fitted
        return self

    def predict(self, design):
        return Remembered.last[1].predict(design)


def prognostic_run(case, run):
    n_exp, n_covariates, in_trial, in_registry, estimator = case
    formula = " + ".join(["y ~ treat", *(f"x{j}" for j in range(n_covariates))])
    exp = designs.many_covariates(
        np.random.default_rng((0, run)), n_exp, n_covariates, in_trial, 0.5
    )
    rng = np.random.default_rng((1, run // TRIALS_PER_REGISTRY))
    obs = designs.many_covariates(rng, 5000, n_covariates, in_registry, 0.5 + 20 * 0.45)
    linear = fit_quietly(formula, None, exp, obs, **QUICK) if run % 4 == 0 else None
    own = "y ~ treat" if estimator is True else None
    scored = fit_quietly(formula, own, exp, obs, prognostic=estimator, **QUICK)
    return overall(scored, 0.5) | {"linear": linear and overall(linear, 0.5)}


def prognostic(n_runs):
    boosted = Remembered(max_iter=200, random_state=0)
    for name, case in {
        "110 rows, 5 covariates, curved; boosted trees": (
            110,
            5,
            designs.curved,
            designs.curved,
            boosted,
        ),
        "60 rows, 30 covariates; `True`": (60, 30, designs.dense, designs.dense, True),
        "110 rows; the registry follows another law": (
            110,
            5,
            designs.curved,
            designs.another_law,
            boosted,
        ),
    }.items():
        fits = in_parallel(prognostic_run, range(n_runs), case)
        paired = [x for x in fits if x["linear"]]
        linear = [x["linear"] for x in paired]
        yield {
            "Design": name,
            "Length": f"{mean(paired, 'length') / mean(linear, 'length'):.2f}",
            "MSE": f"{mse(paired, 'ate', 0.5) / mse(linear, 'ate', 0.5):.2f}",
            **rates(fits, 0.5),
            "One-sided": "{:.1f}, {:.1f}".format(*100 * mean(fits, "sides")),
        }


def reweight_run(has_both_arms, reweight, run):
    data = designs.shifted(np.random.default_rng((2, run)), has_both_arms)
    return overall(fit_quietly(FORMULA, None, *data, reweight=reweight, **QUICK), 0.8)


def reweighting(n_runs):
    for has_both_arms, reweight in itertools.product((True, False), (None, True)):
        fits = in_parallel(reweight_run, range(n_runs), has_both_arms, reweight)
        yield {
            "Registry": "Both arms" if has_both_arms else "Controls, for a 2:1 trial",
            "`reweight`": f"`{reweight}`",
            **relative(fits, 0.8),
            **rates(fits, 0.8),
        }


def relative(fits, effect):
    return {
        "MSE": f"{mse(fits, 'ate', effect) / mse(fits, 'exp', effect):.2f}",
        "Length": f"{mean(fits, 'length') / mean(fits, 'exp_length'):.2f}",
    }


def level_and_pattern(level, pattern, errors):
    return errors.mean() * (level + pattern * np.array([1, -1, 1, -1]))


def subgroup_run(case, with_intervals, run):
    (level, pattern), keywords = case
    biases = partial(level_and_pattern, level, pattern)
    data, effects = designs.in_subgroups(np.random.default_rng((3, run)), biases, **keywords)
    groups = fit_quietly(FORMULA, None, *data, by="group", **QUICK)._fit.subgroups
    found = {"ate": groups.estimates - effects, "exp": [x.ate_exp for x in groups.tests] - effects}
    if with_intervals:
        found["p"] = np.array([x.pvalue(e) for x, e in zip(groups.tests, effects, strict=True)])
        found["sides"] = [
            [x.pvalue(e, side) < 0.025 for x, e in zip(groups.tests, effects, strict=True)]
            for side in ("larger", "smaller")
        ]
    if with_intervals and run < 150:
        found["length"] = np.mean([np.ptp(x.interval(0.05)) for x in groups.tests])
        found["exp_length"] = np.mean([np.ptp(x.usual_interval(0.05)) for x in groups.tests])
    return found


def worst(grid, fits_at, effect):
    """The point of the grid with the most error, on data sets that are not used again."""
    ratios = {
        x: mse(fits, "ate", effect) / mse(fits, "exp", effect) for x in grid if (fits := fits_at(x))
    }
    return max(ratios, key=ratios.get)


def subgroups(n_runs):
    searched = range(10**6, 10**6 + max(2, n_runs // 16))
    grid = list(itertools.product((1, 1.5, 2), (1, 1.5, 2, 3)))
    found = worst(grid, lambda x: in_parallel(subgroup_run, searched, (x, {}), False), 0)
    unequal, controls = {"shares": (0.1, 0.2, 0.3, 0.4)}, {"obs_share": 0}
    for name, case in (
        *(("Equal", (biases, {})) for biases in ((0, 0), (1, 0), (1.25, 0), (1.5, 0), (20, 0))),
        ("Equal, the worst found", (found, {})),
        *(("Shares from 10% to 40%", (biases, unequal)) for biases in ((0, 0), (20, 0))),
        *(("External controls", (biases, controls)) for biases in ((0, 0), (20, 0))),
    ):
        fits = in_parallel(subgroup_run, range(n_runs), case, True)
        few = [x for x in fits if "length" in x]
        yield {
            "Subgroups": name,
            "Level, pattern": "{:g}, {:g}".format(*case[0]),
            "MSE": f"{mse(fits, 'ate', 0) / mse(fits, 'exp', 0):.2f}",
            "Length": f"{mean(few, 'length') / mean(few, 'exp_length'):.2f}",
            **rates(fits, 0),
            "Worst subgroup": f"{100 * np.mean([x['p'] > 0.05 for x in fits], axis=0).min():.1f}",
            "One-sided": "{:.1f}, {:.1f}".format(*100 * mean(fits, "sides").mean(axis=1)),
        }


def sources_run(biases, run):
    data = designs.two_registries(np.random.default_rng((4, run)), biases)
    return overall(fit_quietly(FORMULA, None, *data, **QUICK), 0.5)


def sources(n_runs):
    searched = range(10**6, 10**6 + max(2, n_runs // 12))
    grid = [(a, b) for a in (2, 2.5, 3) for b in (-a, a, 20)]
    found = worst(grid, lambda x: in_parallel(sources_run, searched, x), 0.5)
    for biases in (0, 0), (0, 20), (1.5, 1.5), found:
        fits = in_parallel(sources_run, range(n_runs), biases)
        yield {
            "Biases / σ": "{:g}, {:g}".format(*biases) + " (the worst found)" * (biases == found),
            **relative(fits, 0.5),
            "Weights": "{:.3f}, {:.3f}".format(*mean(fits, "weights")),
            **rates(fits, 0.5),
        }


def noisy_source_run(bias, max_weight, run):
    rng = np.random.default_rng((9, run))
    exp, error = normal(rng, 200, 0.5, 0.5), 4 / np.sqrt(200)
    obs = Published(rng.normal(0.5 + bias * error / 2, error), error)
    res = fit_quietly(FORMULA, None, exp, obs, max_weight=max_weight, **QUICK)
    return {"ate": res.ate, "exp": res.ate_exp}


def noisy_source(n_runs):
    for cap, name in (None, "`None`"), ("precision", '`"precision"`'):
        row = {"`max_weight`": name}
        for bias in 0, 5:
            fits = in_parallel(noisy_source_run, range(n_runs), bias, cap)
            row[f"Bias of {bias} σ"] = f"{mse(fits, 'ate', 0.5) / mse(fits, 'exp', 0.5):.2f}"
        yield row


def main():
    tables = {x.__name__: x for x in (prognostic, reweighting, subgroups, sources, noisy_source)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--runs", type=int, default=1000, help="data sets a row")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    for name in args.only:
        table = markdown(pd.DataFrame(tables[name](args.runs)))
        publish(name, f"{table}\n\n{args.runs} data sets a row.", args.write)


if __name__ == "__main__":
    main()
