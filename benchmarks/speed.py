"""Time and peak memory, as ratios to statsmodels measured in the same run."""

import argparse
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reporting import machine, markdown, publish
from scipy import special
from sklearn.ensemble import GradientBoostingRegressor

from cvcistats import Published, combine, cvci, datasets, read_table, simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import published
import reference

LALONDE = published.FORMULAS[8]


def source(n_rows, n_covariates, seed):
    rng = np.random.default_rng(seed)
    names = [f"x{index}" for index in range(n_covariates)]
    frame = pd.DataFrame(rng.normal(size=(n_covariates, n_rows)).T, columns=names)
    signal = 0.3 * frame.sum(axis=1)
    frame["treat"] = rng.integers(2, size=n_rows)
    signal += 0.5 * frame["treat"]
    frame["y"] = signal + rng.normal(size=n_rows)
    frame["event"] = (rng.random(n_rows) < special.expit(signal - 1)).astype(int)
    death, end = rng.exponential(np.exp(signal / 2)), rng.uniform(0, 4, n_rows)
    frame["time"], frame["died"] = np.minimum(death, end), (death < end).astype(int)
    frame["eighth"] = rng.integers(8, size=n_rows)
    frame["stage"] = pd.Categorical.from_codes(rng.integers(3, size=n_rows), ["I", "II", "III"])
    return frame, " + ".join(["y ~ treat", *names])


def ols(formula, *frames):
    return lambda: [smf.ols(formula, frame).fit() for frame in frames]


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(name, work, unit, unit_work, rounds, scale=1):
    """The two alternate, so that a machine whose speed drifts slows both alike."""
    peaks = peak_megabytes(work), peak_megabytes(unit_work)  # also the warm-up
    times = np.array([(seconds(work), seconds(unit_work)) for _ in range(rounds)])
    ratio = np.median(times[:, 0] / times[:, 1]) * scale
    row = {
        "Work": name,
        "Unit": unit,
        "Ratio": f"{ratio:,.0f}" if ratio > 99 else f"{ratio:.3g}",
        "Seconds": f"{np.median(times[:, 0]):.3g}",
        "Peak MB": f"{peaks[0]:.0f}",
        "Unit's MB": f"{peaks[1]:.0f}",
    }
    print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
    return row


def lalonde(_):
    (nsw, psid), cps = datasets.load_lalonde(), datasets.load_lalonde("cps1")[1]
    fit, unit, on_psid = partial(cvci, LALONDE, None, nsw), "2 `ols`", ols(LALONDE, nsw, psid)
    default, one_split = partial(fit, psid), partial(fit, psid, n_repeats=1, n_boot=0)
    many_splits, res = partial(fit, psid, "plugin", n_repeats=5000, n_boot=0), default()
    yield "One split, no bootstrap, PSID-1", one_split, unit, on_psid, 21
    name = "100 splits and the robust interval, no bootstrap"
    yield name, lambda: default(n_boot=0).ate_conf_int(), unit, on_psid, 21
    yield "Default call, PSID-1", default, unit, on_psid, 15
    yield "Default call, CPS-1", partial(fit, cps), unit, ols(LALONDE, nsw, cps), 15
    yield '`"plugin"`, 5000 splits, no bootstrap', many_splits, unit, on_psid, 15
    yield "The robust interval", res.ate_conf_int, "default call", default, 7
    yield "`tipping_point()`", partial(res.tipping_point, 500), "default call", default, 7
    yield "10,000 replicates", partial(default, n_boot=10_000), "1000", default, 3

    covariates, stacked = LALONDE.split(" + ")[1:], pd.concat([nsw[nsw["treat"] == 1], psid])
    folds = nsw.groupby("treat").cumcount().to_numpy() % 5
    estimate = reference.estimator(
        "plugin", reference.design(nsw, covariates), nsw["re78"].to_numpy(), folds
    )
    obs = reference.design(stacked, covariates), stacked["re78"].to_numpy()
    literal = partial(reference.algorithm_1, estimate, folds, *obs, published.GRID)
    batched = partial(many_splits, lambdas=published.GRID)
    yield "Literal Algorithm 1, one split", literal, "a batched split", batched, 5, 5000


def logistic(_):
    (exp, formula), (obs, _) = source(500, 10, 0), source(10_000, 10, 1)
    binary, family = formula.replace("y", "event", 1), sm.families.Binomial()
    fit = partial(cvci, binary, None, exp, obs, family=family)

    def glm():
        return smf.glm(binary, obs, family=family).fit()

    name = "Logistic, 500 + 10,000 rows × 10, no bootstrap"
    yield name, partial(fit, n_boot=0), "`glm`", glm, 15
    yield "The same with 1000 replicates", fit, "`glm`", glm, 7
    refitted = partial(cvci, binary, None, exp[:300], obs, "plugin", family=family)
    name = 'Logistic `"plugin"`, 300 + 10,000 rows × 10, with `n_jobs=2`'
    yield name, partial(refitted, n_jobs=2), "`n_jobs=1`", refitted, 5
    learner = GradientBoostingRegressor(n_estimators=50)
    boosted = partial(cvci, formula, None, exp, obs, n_repeats=8, learner=learner)
    yield "A boosted learner with `n_jobs=2`", partial(boosted, n_jobs=2), "`n_jobs=1`", boosted, 3


def keywords(_):
    """Against the default call on the same 500 + 10,000 rows."""
    (exp, formula), (obs, _) = source(500, 10, 0), source(10_000, 10, 1)
    others = [source(10_000, 10, seed)[0] for seed in range(2, 9)]
    default = partial(cvci, formula, None, exp, obs)
    scored = partial(cvci, formula, " + ".join(formula.split(" + ")[:-1]), exp, obs)
    yield "`prognostic=True`", partial(scored, prognostic=True), "without", scored, 9
    yield "`reweight=True`", partial(default, reweight=True), "without", default, 9
    yield "Eight subgroups", partial(default, by="eighth"), "without", default, 7
    for count in 2, 8:
        several = partial(cvci, formula, None, exp, dict(enumerate([obs, *others][:count])))
        yield f"{count} sources", several, "one", default, 5
    printed = {name: Published(0.5 + name / 100, 0.05) for name in range(8)}
    yield (
        "8 `Published` sources",
        partial(cvci, formula, None, exp, printed),
        "one table",
        default,
        5,
    )
    small = ols("y ~ treat + x0", exp[:100])
    for count in 1, 3:
        estimates = partial(combine, Published(0.6, 0.1), {x: printed[x] for x in range(count)})
        yield f"`combine` of {count + 1} estimates", estimates, "`ols` of 100 rows", small, 25
    binary = partial(cvci, formula.replace("y", "event", 1), None, exp, obs)
    survival = partial(cvci, formula.replace("y", "Surv(time, died)", 1), None, exp, obs)
    for measure in "ratio", "odds_ratio":
        yield f'`"{measure}"`', partial(binary, measure=measure), "a difference", binary, 9
    for measure in "rmst", "survival", "hazard_ratio":
        work = partial(survival, measure=measure, horizon=1)
        yield f'`"{measure}"`', work, "a difference", default, 9
    everything = partial(
        cvci,
        "Surv(time, died) ~ treat + x0 + stage",
        None,
        exp,
        {"registry": obs, "phase 2": others[0]},
        horizon=1,
        by="stage",
        reweight=True,
        prognostic=True,
    )
    plain = partial(cvci, "y ~ treat + x0 + stage", None, exp, obs)
    name = "Survival from two sources, with `by`, `reweight` and `prognostic`"
    yield name, everything, "default call", plain, 7


def slow_paths(_):
    """Simulated tests, many subgroups, and small trials whose every fit iterates."""
    runs = partial(simulate.run, simulate.linear(), n_runs=300)
    yield "`simulate.run` with `alpha`", partial(runs, alpha=0.05), "without", runs, 5
    capped = partial(runs, alpha=0.025, alternative="larger", max_bias=0.1, max_alpha=0.1)
    yield "The same, one-sided, with `max_bias` and `max_alpha`", capped, "without", runs, 5

    (exp, formula), (obs, _) = source(2000, 3, 0), source(10_000, 3, 1)

    def by_site(count):
        frames = (frame.assign(site=np.arange(len(frame)) % count) for frame in (exp, obs))
        return partial(cvci, formula, None, *frames, by="site")

    name = "`by` with 50 levels, 2,000 + 10,000 rows × 3"
    yield name, by_site(50), "without", partial(cvci, formula, None, exp, obs), 3
    yield "The same", by_site(50), "10 levels", by_site(10), 3

    (exp, formula), (obs, _) = source(150, 3, 0), source(500, 3, 1)
    small = partial(cvci, formula_exp=None, data_exp=exp, data_obs=obs)

    def interval(formula):
        return small(formula, measure="hazard_ratio", n_boot=0).ate_conf_int()

    hazard = "A hazard ratio's robust interval, no bootstrap, 150 + 500 rows × 3"
    for name, event, terms in (
        (hazard, "died", "x0 + x1 + x2"),
        ("The same with one covariate", "died", "x0"),
        ("The same with a factor and a number", "died == 1", "x0 + stage"),
    ):
        work = partial(interval, f"Surv(time, {event}) ~ treat + {terms}")
        yield name, work, "2 `ols`", ols(f"y ~ treat + {terms}", exp, obs), 41
    unit, unit_work = "2 `ols`", ols(formula, exp, obs)
    plugin = partial(small, method="plugin", family=sm.families.Binomial())
    for outcome in "event", "I(event * (eighth < 5))":  # the second is too rare for one step
        count = exp.eval(outcome.removeprefix("I")).sum()
        name = f'Logistic `"plugin"`, 150 + 500 rows × 3, {count} events'
        yield name, partial(plugin, formula.replace("y", outcome, 1)), unit, unit_work, 7


def large(n_rows):
    (exp, formula), (obs, _) = source(500, 20, 0), source(n_rows, 20, 1)
    fit, size = partial(cvci, formula, None, exp, obs), f"{n_rows:,}"
    yield f"Default call, {size} observational rows × 20", fit, "`ols`", ols(formula, obs), 3
    tenth = partial(cvci, formula, None, exp, obs.iloc[: n_rows // 10])
    yield "The same", fit, "a tenth of the rows", tenth, 3
    regions = np.array(["north", "south", "east", "west", "centre"], dtype=object)
    texts = [frame.assign(x0=regions[np.arange(len(frame)) % 5]) for frame in (exp, obs)]
    with_text = partial(cvci, formula, None, *texts)
    yield "The same with a text categorical", with_text, "numeric", fit, 3
    for measure in "rmst", "hazard_ratio":
        whole, part = (
            partial(cvci, "Surv(time, died) ~ treat + x0", None, exp, x, measure=measure, horizon=1)
            for x in (obs, obs.iloc[: n_rows // 10])
        )
        yield f'`"{measure}"`, {size} observational rows', whole, "a tenth of the rows", part, 3
    others, _ = source(10_000, 20, 2)
    for n_covariates in 0, 2, 20:
        terms = " + ".join(formula.split(" + ")[: n_covariates + 1])
        name = f"Default call, {size} experimental rows × {n_covariates}"
        yield name, partial(cvci, terms, None, obs, others), "`ols`", ols(terms, obs), 7


def censoring(n_rows):
    exp, formula = source(500, 10, 0)
    obs, formula = source(n_rows, 10, 1)[0], formula.replace("y", "Surv(time, died)", 1)
    for measure in "rmst", "hazard_ratio":
        small, tenth, whole = (
            partial(cvci, formula, None, exp, obs.iloc[: n_rows // x], measure=measure, horizon=1)
            for x in (100, 10, 1)
        )
        for size, plain in (n_rows // 100, small), (n_rows, whole):
            adjusted = partial(plain, censoring="adjust")
            name = f'`"{measure}"` with `censoring="adjust"`, {size:,} observational rows × 10'
            yield name, adjusted, "without", plain, 3
        yield "The same", adjusted, "a tenth of the rows", partial(tenth, censoring="adjust"), 3


def wide(n_rows):
    exp, formula = source(500, 3, 0)
    for size in n_rows // 10, 3000:
        obs = source(size, 3, 1)[0].assign(site=pd.Categorical(np.arange(size) % 296))
        fit = partial(cvci, formula + " + site", formula, exp, obs)
        name = f"Default call, {size:,} observational rows × 300"
        yield name, fit, "`ols`", ols(formula + " + site", obs), 1


def files(n_rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clean.csv"
        source(n_rows // 2, 5, 0)[0].round(6).to_csv(path, index=False)
        name = f"`read_table`, {n_rows // 2:,} rows × 12 of CSV"
        yield name, partial(read_table, path), "`read_csv`", partial(pd.read_csv, path), 3


def main():
    groups = {
        group.__name__: group
        for group in (lalonde, logistic, keywords, slow_paths, large, censoring, wide, files)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the large sources")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The design matrix is rank")  # PSID alone has one arm
    warnings.filterwarnings("ignore", "At a weight of")  # beside a huge experiment, all is noisy
    warnings.filterwarnings("ignore", "Covariates predict censoring")  # by chance, in one design
    rows = [measure(*case) for name in args.only for case in groups[name](args.rows)]
    publish("speed", f"{markdown(pd.DataFrame(rows))}\n\nOn {machine()}.", args.write)


if __name__ == "__main__":
    main()
