"""Mean squared error of every estimator in compare(), relative to the experiment alone."""

import argparse

import numpy as np
import pandas as pd
from coverage_designs import normal
from joblib import Parallel, delayed
from reporting import fit_quietly, markdown, publish

N_EXP, N_OBS, EFFECT = 200, 2000, 0.5
EXPERIMENTAL_SE = 2 / np.sqrt(N_EXP)
BIASES = (0, 0.5, 1, 1.5, 2, 3, 5, 20)


def errors(bias, run):
    rng = np.random.default_rng(run)
    frames = [
        normal(rng, n, 0.5, effect).assign(stratum=np.arange(n) % 4)
        for n, effect in ((N_EXP, EFFECT), (N_OBS, EFFECT + bias * EXPERIMENTAL_SE))
    ]
    res = fit_quietly("y ~ treat + x1 + x2", None, *frames, n_boot=100, rng=rng)
    return res.compare("stratum", "y ~ treat + x1", elastic=True)["estimate"] - EFFECT


def row(bias, n_runs):
    squares = pd.DataFrame([errors(bias, run) for run in range(n_runs)]) ** 2
    experiment = squares.pop("experiment")
    ratios = squares.mean() / experiment.mean()
    # The delta method, for a ratio of means of paired runs.
    spreads = (squares - np.outer(experiment, ratios)).sem() / experiment.mean()
    cells = {f"`{name}`": f"{ratios[name]:.2f} ± {spreads[name]:.2f}" for name in squares}
    return {"Bias / σ": f"{bias:g}", **cells}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="data sets for each bias")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    table = pd.DataFrame(Parallel(-1)(delayed(row)(bias, args.runs) for bias in BIASES))
    footer = f"{args.runs} data sets for each bias; ± is one Monte Carlo standard error."
    publish("risk", f"{markdown(table)}\n\n{footer}", args.write)


if __name__ == "__main__":
    main()
