"""Coverage, each tail's error and length of the intervals."""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from coverage_designs import BOUNDED, FEW, OUTCOMES, SKEWED, TRIALS
from gain_designs import MEASURES
from reporting import fit_quietly, in_parallel, markdown, publish

from cvcistats._inference.bounds import BoundedBias

SIDES = ("larger", "smaller")
# Lengths vary little between data sets, and cost more than the fit.
MEASURED_LENGTHS = 300
BOOTSTRAPPED = ("Normal, 200 + 2000", "Shared treated arm, 200 + 2000", "Binary 0.3, 600 + 3000")
RUNS = {"robust": 4000, "skew": 2000, "measures": 4000, "bounds": 4000, "bootstrap": 400}
# Their designs, the first part of their seeds, and their splits
ROBUST_TABLES = {
    "robust": (OUTCOMES + TRIALS, 0, 1),
    "measures": (MEASURES, 1, 10),
    "skew": (SKEWED, 3, 1),
}
BOUNDS = np.array([0, 0.25, 0.5, 1, 2, 10])


def robust_run(design, key, n_repeats=1):
    rng = np.random.default_rng(key)
    data = design.draw(rng, 0.0)
    res = fit_quietly(
        *design.formulas, *data, n_boot=0, n_repeats=n_repeats, rng=rng, **design.keywords
    )
    return res._fit.test, res.ate


def at_biases(test, biases):
    """A bias in the outcomes moves a linear estimate and nothing else, so one fit serves all."""
    return replace(test, ate_exp=test.ate_exp + 0 * biases, ate_obs=test.ate_obs + biases[:, None])


def robust_rows(design, runs):
    tests, effect = [test for test, _ in runs], design.effect
    errors = np.array([test.ate_exp for test in tests]) - effect
    biases = np.array(design.biases) * np.mean([test.se_exp for test in tests])
    misses = np.array([at_biases(test, biases).pvalue(effect) < 0.05 for test in tests])
    one_sided = [np.mean([test.pvalue(effect, side) < 0.025 for test in tests]) for side in SIDES]
    few = tests[:MEASURED_LENGTHS]
    usual = np.mean([np.ptp(test.usual_interval(0.05)) for test in few])
    mse = np.mean([(ate - effect) ** 2 for _, ate in runs]) / np.mean(errors**2)
    for label, bias, missed in zip(design.biases, biases, misses.T, strict=True):
        lengths = [np.ptp(replace(x, ate_obs=x.ate_obs + bias).interval(0.05)) for x in few]
        yield {
            "Design": design.name,
            "Bias / σ": f"{label:g}",
            "Covers": 100 * (1 - missed.mean()),
            "Too high": 100 * (missed & (errors > 0)).mean(),
            "Too low": 100 * (missed & (errors < 0)).mean(),
            "Length": np.mean(lengths) / usual,
            '`"larger"`': 100 * one_sided[0],
            '`"smaller"`': 100 * one_sided[1],
            "MSE": mse if label == 0 else np.nan,
        }


def bounded_rows(design, runs):
    """At a bias equal to the bound, on each side, and at one that is 1 σ or 3 σ beyond it."""
    tests = [test for test, _ in runs]
    sigma = np.mean([test.se_exp for test in tests])
    bounds, covered, lengths = sigma * BOUNDS, [], []
    biases = np.array([bounds, -bounds, bounds + sigma, bounds + 3 * sigma])
    for test in tests:
        bounded = BoundedBias.of(test, 0.05, "two-sided")
        moved = replace(bounded, obs=bounded.obs + biases)
        covered.append(moved.pvalues(bounds, design.effect) > 0.05)
        if len(lengths) < MEASURED_LENGTHS:
            lengths.append(
                np.ptp(bounded.limits(bounds), axis=0) / np.ptp(test.usual_interval(0.05))
            )
    labels = ["Covers at +B", "At −B", "At B + σ", "At B + 3σ"]
    for bound, length, rates in zip(
        BOUNDS, np.mean(lengths, 0), np.mean(covered, 0).T, strict=True
    ):
        yield {"Design": design.name, "B / σ": f"{bound:g}", "Length": length} | dict(
            zip(labels, 100 * rates, strict=True)
        )


def bootstrap_run(design, bias, key):
    rng = np.random.default_rng(key)
    data = design.draw(rng, bias)
    res = fit_quietly(*design.formulas, *data, n_boot=200, n_repeats=1, rng=rng, **design.keywords)
    methods = "robust", "percentile", "normal"
    covers = {name.capitalize(): res.ate_pvalue(design.effect, name) > 0.05 for name in methods}
    return covers | {"ate": res.ate, "exp": res.ate_exp, "se": res.ate_se}


def bootstrap_rows(design, index, n_runs):
    sigma = np.mean([robust_run(design, (index, 99, run))[0].se_exp for run in range(20)])
    for position, bias in enumerate(FEW):
        keys = [(index, position, run) for run in range(n_runs)]
        runs = pd.DataFrame(in_parallel(bootstrap_run, keys, design, bias * sigma))
        squares = ((runs[["ate", "exp"]] - design.effect) ** 2).mean()
        yield {
            "Design": design.name,
            "Bias / σ": f"{bias:g}",
            **100 * runs[["Robust", "Percentile", "Normal"]].mean(),
            "SE / SD": runs["se"].mean() / runs["ate"].std(),
            "MSE": squares["ate"] / squares["exp"],
        }


def formatted(rows):
    table = pd.DataFrame(rows)
    for column in table.columns[2:]:
        digits = 3 if column in ("Length", "SE / SD", "MSE") else 1
        table[column] = [f"{x:.{digits}f}" if np.isfinite(x) else "" for x in table[column]]
    return table


def robust_table(rows, n_runs):
    table, shown = pd.DataFrame(rows), formatted(rows)
    errors = table.drop_duplicates("Design").filter(like='`"').to_numpy()
    # The one-sided tests do not depend on the bias.
    shown.loc[shown["Design"].duplicated(), ["Design", '`"larger"`', '`"smaller"`']] = ""
    return (
        f"{markdown(shown)}\n\nWith {n_runs} data sets a design, the robust interval covers "
        f"{table['Covers'].mean():.2f}% over all cells, and {table['Covers'].min():.1f}% in the "
        f"worst. A one-sided 2.5% test errs {errors.mean():.2f}% over all, and {errors.max():.1f}% "
        "at most."
    )


def study(designs, stream, args, n_repeats=1):
    for index, design in enumerate(designs):
        if args.only in design.name:
            keys = [(stream, index, run) for run in range(args.runs)]
            runs = in_parallel(lambda design, key: robust_run(design, key, n_repeats), keys, design)
            rows = list(robust_rows(design, runs))
            print(markdown(formatted(rows)).split("\n", 2)[2], flush=True)
            yield design, runs, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=list(RUNS))
    parser.add_argument("--runs", type=int, help="data sets a design (default: as in the manual)")
    parser.add_argument("--only", default="", help="designs whose name contains this")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    args.runs = args.runs or RUNS[args.table]
    if args.table in ROBUST_TABLES:
        designs, stream, n_repeats = ROBUST_TABLES[args.table]
        rows = [row for *_, part in study(designs, stream, args, n_repeats) for row in part]
        publish(args.table, robust_table(rows, args.runs), args.write)
    elif args.table == "bounds":
        rows = [
            row for design, runs, _ in study(BOUNDED, 2, args) for row in bounded_rows(design, runs)
        ]
        text = f"{markdown(formatted(rows))}\n\n{args.runs} data sets a design."
        publish("bounds", text, args.write)
    else:
        designs = [
            (i, x) for i, x in enumerate(OUTCOMES) if x.name in BOOTSTRAPPED and args.only in x.name
        ]
        rows = [
            row for index, design in designs for row in bootstrap_rows(design, index, args.runs)
        ]
        text = f"{markdown(formatted(rows))}\n\n{args.runs} data sets a cell."
        publish("bootstrap", text, args.write)


if __name__ == "__main__":
    main()
