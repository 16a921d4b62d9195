"""The capped test's error and power in full fits, beside a robust mixture prior."""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from planned_trials import Binary, Normal, Survival, Trial, full_fits, rejections
from reporting import DOCS, markdown, publish
from scipy import special, stats

from cvcistats import planning

OUTCOMES = {
    "Mean": Normal(0.35),
    "Risk difference": Binary(0.15, 0.3),
    "Hazard ratio": Survival(0.65, 0.7),
}
RUNS = 2500, 900, 400  # under the null, under the effect, and for each further check
BOUND = 0.25
# In standard errors, and positive where the bias favours the treatment.
BIASES = np.union1d(np.linspace(-8, 8, 65), np.linspace(-BOUND, BOUND, 5))
IS_WITHIN = np.abs(BIASES) <= BOUND
PRIOR_WEIGHTS = special.expit(np.linspace(-6, 6, 481))


def sized(outcome, n_exp, n_obs):
    return Trial(outcome, round(2 * n_exp / 3), n_exp - round(2 * n_exp / 3), n_obs)


def figures(errors, powers):
    """Return a row of the table, from the percentages that reject at each bias."""
    return {
        "Error within the bound": errors[IS_WITHIN].max(),
        "Worst error": errors.max(),
        "Power": powers[BIASES == 0][0],
        "Worst power": powers.min(),
    }


def capped_row(trial, null, true, test, n_runs, seed):
    alpha, side, cap = test
    bound, biases = BOUND * trial.sigma, BIASES * trial.sigma * np.sign(trial.effect)
    plan = trial.plan | {"alpha": alpha, "alternative": side, "share_treated": 2 / 3}
    n_exp = planning.sample_size(**plan, max_bias=bound, max_alpha=cap)
    smaller = full_fits(sized(trial.outcome, n_exp, trial.n_obs), n_runs, seed)
    return figures(*(rejections(x, alpha, side, bound, cap, biases) for x in (null, true))) | {
        "Rows": f"{n_exp / trial.n_exp:.2f}",
        "Their power": rejections(smaller, alpha, side, bound, cap),
    }


def mixture_posterior(trial, fits):
    """Return a function from the prior's weight to each fit's chance of no benefit at each bias.

    With that weight the source is unbiased. Otherwise it is worth one control patient.
    """
    sign = np.sign(trial.effect)
    exp, obs, df, in_exp, shared, _, in_obs = np.transpose(
        [(x.ate_exp, *x.ate_obs, x.variances.df, *x.variances.covariance.flat) for x in fits]
    )[..., None]
    gap = sign * (obs - exp) + BIASES * trial.sigma
    vagueness = np.array([0, trial.n_controls])[:, None, None] * (in_exp - shared)
    gap_variance = in_exp - 2 * shared + in_obs + vagueness
    slope = (in_exp - shared) / gap_variance
    scores = (sign * exp + slope * gap) / np.sqrt(in_exp - slope**2 * gap_variance)
    tails = special.stdtr(df, -scores)
    unbiased, vague = stats.norm.logpdf(gap, 0, np.sqrt(gap_variance))

    def posterior(weight):
        updated = special.expit(special.logit(weight) + unbiased - vague)
        return updated * tails[0] + (1 - updated) * tails[1]

    return posterior


def mixture_row(trial, null, true, capped, tunes_threshold):
    """Return the figures at the largest prior weight that errs no more than the capped test."""
    posteriors = [mixture_posterior(trial, fits) for fits in (null, true)]
    for weight in PRIOR_WEIGHTS[::-1]:
        in_null, threshold = posteriors[0](weight), 0.025
        if tunes_threshold:
            share = capped["Error within the bound"] / 100
            threshold = np.quantile(in_null[:, IS_WITHIN], share, axis=0).min()
        errors = 100 * (in_null < threshold).mean(axis=0)
        if errors.max() <= capped["Worst error"] + 1e-9:
            break
    return figures(errors, 100 * (posteriors[1](weight) < threshold).mean(axis=0))


def measured(name, outcome, index, runs):
    """Return the rows of both tables for one outcome."""
    side = Trial(outcome, 2, 1).side
    n_exp = planning.sample_size(**outcome.plan, share_treated=2 / 3, alternative=side)
    trial = sized(outcome, n_exp, round(10 * n_exp / 3))
    bound, unit = BOUND * trial.sigma, trial.sigma * np.sign(trial.effect)
    null = full_fits(replace(trial, is_null=True), runs[0], (8, index, 0))
    true = full_fits(trial, runs[1], (8, index, 1))

    def uncapped(bound):
        return figures(
            *(rejections(x, 0.025, side, bound, None, BIASES * unit) for x in (null, true))
        )

    def capped(seed, *test):
        return capped_row(trial, null, true, test, runs[2], (8, index, seed))

    one_sided = capped(2, 0.025, side, 0.1)
    rows = {
        f"Alone, {trial.n_treated}:{trial.n_controls}": uncapped(np.inf),
        "Bounded": uncapped(bound),
        "**Capped at 10%**": one_sided,
        "Mixture, same worst error": mixture_row(trial, null, true, one_sided, False),
        "Mixture, same two errors": mixture_row(trial, null, true, one_sided, True),
        "Two-sided 5%, capped at 10%": capped(3, 0.05, "two-sided", 0.1),
        "Two-sided 5%, capped at 20%": capped(2, 0.05, "two-sided", 0.2),
    }
    real = {"Outcome": name}
    cells = {"Error at 0.25": (True, BOUND), "Error at 4": (True, 4), "Power at −4": (False, -4)}
    for seed, (label, (is_null, bias)) in enumerate(cells.items(), 4):
        biased = full_fits(
            replace(trial, is_null=is_null, bias=bias * unit), runs[2], (8, index, seed)
        )
        moved = rejections(null if is_null else true, 0.025, side, bound, 0.1, bias * unit)
        real[label] = f"{moved:.1f}, {rejections(biased, 0.025, side, bound, 0.1):.1f}"
    return [{"Outcome": name, "Test": test, **row} for test, row in rows.items()], real


def draw_plan():
    """Draw the figure of docs/how-to/planning.md."""
    plan = planning.binary(0.22, 0.30) | {"alternative": "smaller", "share_treated": 2 / 3}
    plan |= {"effect": plan["effect"] - 0.02, "n_obs": 1000, "max_bias": 0.02, "max_alpha": 0.1}
    figure = planning.plot_power(n_exp=planning.sample_size(**plan), **plan)
    figure.savefig(DOCS / "how-to/planning.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="data sets a cell (default: as in the manual)")
    parser.add_argument("--write", action="store_true", help="update the tables and the figure")
    args = parser.parse_args()
    runs = [args.runs or default for default in RUNS]
    found = [measured(*item, index, runs) for index, item in enumerate(OUTCOMES.items())]
    table = pd.DataFrame([row for rows, _ in found for row in rows], dtype=object).fillna("")
    table = table.map(lambda x: x if isinstance(x, str) else f"{x:.1f}")
    note = "{} data sets for the errors, {} for the powers, and {} for the last column.".format(
        *runs
    )
    publish("capped", f"{markdown(table)}\n\n{note}", args.write)
    real = markdown(pd.DataFrame(row for _, row in found))
    publish("real bias", f"{real}\n\n{runs[2]} biased data sets a cell.", args.write)
    if args.write:
        draw_plan()


if __name__ == "__main__":
    main()
