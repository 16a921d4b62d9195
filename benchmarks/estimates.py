"""The coverage of `combine` around other libraries' estimators, and its exact risk."""

import argparse
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import statsmodels.api as sm
from linearmodels import IV2SLS
from reporting import DOCS, markdown, publish
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from cvcistats import CVCIError, Published, combine

EFFECT = 0.5
BIASES = 0, 1.5, 3, 20
VARIANCE = 0.1  # the source's, where the experiment's is 1


def trial(rng, n):
    return pd.DataFrame({"one": 1, "treat": 1 * (np.arange(n) % 3 > 0), "x": rng.normal(size=n)})


def instrument(rng):
    """The frailer patients refuse the treatment that they are offered."""
    rows, frailty = trial(rng, 300), rng.normal(size=300)
    took = (rows["treat"] * (frailty < 0.5)).rename("treat")
    y = EFFECT * took + rows["x"] - frailty + rng.exponential(size=300)
    return IV2SLS(y, rows[["one", "x"]], took, rows["treat"].rename("offer")).fit(debiased=True)


def visits(rng):
    """There are three visits of 150 patients, and a fifth of the visits are missed."""
    rows = trial(rng, 150).assign(level=rng.normal(size=150)).loc[np.repeat(range(150), 3)]
    rows["y"] = EFFECT * rows["treat"] + rows["x"] + rows["level"] + rng.normal(size=450)
    rows = rows[rng.random(450) < 0.8].reset_index()
    return rows["y"], rows[["one", "treat", "x"]], rows["index"]


def ordinal(rng):
    rows = trial(rng, 200)[["treat", "x"]]
    grade = np.digitize(rows @ [EFFECT, 1] + rng.logistic(size=200), [-1, 1, 2.5])
    return OrderedModel(grade, rows, distr="logit").fit(method="bfgs", disp=0)


def stratified_cox(rng):
    rows, stratum = trial(rng, 200)[["treat", "x"]], np.arange(200) % 4
    time = rng.exponential(np.exp(-(rows @ [EFFECT, 0.5]))) ** (1 + stratum / 4)
    end = rng.uniform(0, 2, 200)
    return sm.PHReg(np.minimum(time, end), rows, time < end, strata=stratum).fit()


MODELS = {
    "`IV2SLS`, 300 patients, 69% comply": instrument,
    "`MixedLM`, 150 patients": lambda rng: sm.MixedLM(*visits(rng)).fit(),
    "`GEE`, 150 patients": lambda rng: sm.GEE(*visits(rng)).fit(cov_type="bias_reduced"),
    "`OrderedModel`, 200 patients": ordinal,
    "`PHReg`, 200 patients in 4 strata": stratified_cox,
}


def coverage(n_runs):
    rows = []
    for index, (name, model) in enumerate(MODELS.items()):
        rng, trials = np.random.default_rng((8, index)), []
        for _ in range(n_runs):
            with suppress(CVCIError):  # the fit did not converge
                trials.append(Published.from_result(model(rng), "treat"))
        sigma = np.mean([x.std_err for x in trials])
        error = sigma * np.sqrt(VARIANCE)
        sources = rng.normal(EFFECT, error, len(trials))
        rows.append({"The experiment's estimator": name, "Fits": len(trials)})
        for bias in BIASES:
            covers = [
                combine(exp, Published(obs + bias * sigma, error)).ate_pvalue(EFFECT) > 0.05
                for exp, obs in zip(trials, sources, strict=True)
            ]
            rows[-1][f"{bias:g} σ"] = f"{100 * np.mean(covers):.1f}"
    return markdown(pd.DataFrame(rows))


# Each estimator is the inverse-variance mean less a guess at its bias, made from the gap alone.
# The gap and the bias are in the gap's standard errors here.
GAPS = np.linspace(-30, 30, 1501)
SCALED_BIASES = np.linspace(0, 20, 201)
CHANCES = stats.norm.pdf(GAPS, SCALED_BIASES[:, None]) * (GAPS[1] - GAPS[0])
GAP_SE = np.sqrt(1 + VARIANCE)


def mse(guesses):
    misses = (CHANCES * (guesses - SCALED_BIASES[:, None]) ** 2).sum(axis=1)
    return (VARIANCE + misses) / (1 + VARIANCE)


def cross_validated():
    sources = (Published(x * GAP_SE, np.sqrt(VARIANCE)) for x in GAPS)
    weights = np.array([combine(Published(0, 1), x).weight for x in sources])
    return mse(GAPS * (1 - (1 + VARIANCE) * weights))


def soft_threshold(unbiased):
    def curve(threshold):
        return mse(GAPS - GAPS.clip(-threshold, threshold))

    return curve(optimize.brentq(lambda x: curve(x)[0] - unbiased, 0, 3))


def best(unbiased):
    """Return the risk of Bayes's rule for the least favourable prior, and a floor for any rule."""

    def curve(masses):
        mirrored = CHANCES[:, ::-1]
        return mse(
            (masses * SCALED_BIASES) @ (CHANCES - mirrored) / (masses @ (CHANCES + mirrored))
        )

    masses = np.exp(-SCALED_BIASES)  # the first is the constraint's Lagrange multiplier
    for _ in range(4000):
        masses /= masses[1:].sum()
        risks = curve(masses)
        average = masses[1:] @ risks[1:]
        floor = average + masses[0] * (risks[0] - unbiased)
        masses *= np.exp(risks - np.append(unbiased, np.full(len(risks) - 1, average)))
    return risks, floor


def risk(write):
    ours = cross_validated()
    optimum, floor = best(ours[0])
    curves = {"CVCI": ours, "Soft thresholding": soft_threshold(ours[0]), "The best": optimum}
    biases, shown = SCALED_BIASES * GAP_SE, (0, 1, 2, 3, 5, 10)
    rows = [
        {"Bias / σ": name}
        | {str(x): f"{np.interp(x, biases, curve):.2f}" for x in shown}
        | {"Worst": f"{curve.max():.2f}"}
        for name, curve in curves.items()
    ]
    if write:
        plot(biases, curves)
    return f"{markdown(pd.DataFrame(rows))}\n\nNo estimator's worst is below {floor:.2f}."


def plot(biases, curves):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    ax = figure.add_subplot(xlim=(0, 10), ylim=(0, 1.5))
    for (name, curve), style in zip(curves.items(), ("-", "--", ":"), strict=True):
        ax.plot(biases, curve, style, color="black", label=name)
    ax.axhline(1, color="0.7", zorder=0, label="The experiment alone")
    ax.set(xlabel="Bias, in the experiment's standard errors", ylabel="Relative MSE")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "evidence/risk.png", dpi=120, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["coverage", "risk"])
    parser.add_argument("--runs", type=int, default=1000, help="data sets a row, for coverage")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.table == "coverage":
        publish("estimates", coverage(args.runs), args.write)
    else:
        publish("exact", risk(args.write), args.write)


if __name__ == "__main__":
    main()
