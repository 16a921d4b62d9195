"""Coverage under dropout that a covariate predicts, and under competing risks."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from coverage_designs import FEW
from coverage_study import SIDES, at_biases
from reporting import fit_quietly, in_parallel, markdown, publish
from scipy import optimize, special

from cvcistats import Published

HORIZON = 2.0
EDGES = np.linspace(0, HORIZON, 401)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
QUANTILES = special.ndtri((np.arange(4000) + 0.5) / 4000)
THREE = "rmst", "survival", "hazard_ratio"
PUBLISHED_ERROR = 0.04
COMPARED_EVERY = 4  # one in so many data sets is also fitted without the adjustment


def curved(x):
    return 1.5 * (x > 0) + 0.3 * x**2 - 1.05


def step(x):
    return 2.0 * (x > 0) - 1


@dataclass(frozen=True)
class Design:
    """Exponential times, whose log rates depend on the arm and on a standard normal x."""

    name: str
    measures: tuple = THREE
    slopes: tuple = (0.5, -0.5)  # of dropout, in the treated and in controls
    sizes: tuple = (150, 150)
    source: tuple = ()  # its arms' sizes; without them it is a published estimate
    rate: float = 0.5
    competing_rate: float = 0.0
    event_term: Callable = lambda x: 0.8 * x
    dropout_term: Callable = lambda x: x
    n_idle: int = 0  # covariates that predict nothing
    censoring: str = "adjust"
    n_repeats: int = 1

    def rates(self, treat, x):
        """Of dropout, the event and the competing event."""
        dropout = 0.5 * np.exp(np.where(treat, *self.slopes) * self.dropout_term(x))
        event = self.rate * np.exp(self.event_term(x) - 0.4 * treat)
        return np.array([dropout, event, self.competing_rate * np.exp(0.2 * treat - 0.3 * x)])

    def table(self, rng, sizes):
        treat = np.repeat([1, 0], sizes)
        x, *idle = rng.normal(size=(1 + self.n_idle, len(treat)))
        with np.errstate(divide="ignore"):
            ends = rng.exponential(size=(3, len(treat))) / self.rates(treat, x)
        columns = {"time": ends.min(axis=0), "treat": treat, "x": x}
        columns |= {"event": ends.argmin(axis=0) == 1, "other": ends.argmin(axis=0) == 2}
        return pd.DataFrame(columns | {f"z{j}": z for j, z in enumerate(idle)})

    def draw(self, rng, truth):
        """A trial with an arm that ends before the horizon would be refused, so it is redrawn."""
        while True:
            exp = self.table(rng, self.sizes)
            if exp.groupby("treat")["time"].max().min() > HORIZON:
                break
        if self.source:
            return exp, self.table(rng, self.source)
        return exp, Published(rng.normal(truth, PUBLISHED_ERROR), PUBLISHED_ERROR)

    @property
    def formula(self):
        competing = ", competing=other" if self.competing_rate else ""
        idle = "".join(f" + z{j}" for j in range(self.n_idle))
        return f"Surv(time, event{competing}) ~ treat + x{idle}"

    def truth(self, measure):
        """By quadrature. The hazard ratio is Cox's limit under each arm's curve of dropout."""
        dropout, event, other = self.rates(np.array([[0], [1]]), QUANTILES)[..., None]
        free = np.exp(-(event + other) * MIDDLES)
        deaths = (event * free).mean(axis=1) * EDGES[1]  # (arms, times)
        if measure != "hazard_ratio":
            risk, lost = deaths.sum(axis=1), deaths @ (HORIZON - MIDDLES)
            arms = {"incidence": risk, "survival": -risk, "time_lost": lost, "rmst": -lost}
            return np.diff(arms.get(measure, np.log(HORIZON - lost)))[0]
        seen = free * np.exp(-dropout * MIDDLES)
        hazard = (dropout * seen).sum(axis=1) / seen.sum(axis=1) * EDGES[1]
        followed = np.exp(hazard / 2 - hazard.cumsum(axis=1))
        at_risk, deaths = free.mean(axis=1) * followed, deaths * followed

        def score(log_ratio):
            share = special.expit(log_ratio + np.log(at_risk[1] / at_risk[0]))
            return (deaths[1] - share * deaths.sum(axis=0)).sum()

        return optimize.brentq(score, -3, 3)


RISKS = Design(
    "Competing risks, 300 + 3000",
    ("incidence", "time_lost", "hazard_ratio"),
    slopes=(0, 0),
    source=(1500, 1500),
    competing_rate=0.3,
    censoring="independent",
    n_repeats=10,
)
TABLES = {
    "dropout": [
        Design("Opposite slopes", (*THREE, "rmst_ratio")),
        Design("Slope 0.7 in the treated alone", slopes=(0.7, 0)),
        Design("Independent dropout, and 600 observational rows", slopes=(0, 0), source=(300, 300)),
        Design("The event's model is wrong", THREE[:2], event_term=curved),
        Design("The model of dropout is wrong", dropout_term=step),
        Design("200:100, and 600 external controls", THREE[1:], sizes=(200, 100), source=(0, 600)),
        Design("40 + 40 rows", THREE[1:], sizes=(40, 40)),
        Design("Nine idle covariates", ("survival",), n_idle=9),
        Design("Competing risks", ("incidence",), competing_rate=0.3),
    ],
    "competing": [
        RISKS,
        replace(
            RISKS,
            name="Rare events, 200:100, and 1000 external controls",
            measures=("incidence", "hazard_ratio"),
            sizes=(200, 100),
            source=(0, 1000),
            rate=0.06,
        ),
    ],
}


def one_run(design, measure, truth, key):
    rng = np.random.default_rng(key)
    data = design.draw(rng, truth)
    keywords = {"measure": measure, "horizon": HORIZON, "n_repeats": design.n_repeats, "n_boot": 0}

    def fitted(censoring):
        res = fit_quietly(design.formula, None, *data, censoring=censoring, rng=rng, **keywords)
        has_warned = any("predict censoring" in note.text for note in res._fit.notes)
        return res._fit.test, res.ate, has_warned

    is_compared = design.censoring == "adjust" and key[-1] % COMPARED_EVERY == 0
    return fitted(design.censoring), fitted("independent") if is_compared else None


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


def cells(truth, runs):
    tests, estimates, _ = zip(*(run for run, _ in runs), strict=True)
    biases = np.array(FEW) * np.mean([test.se_exp for test in tests])
    covers = np.array([at_biases(test, biases).pvalue(truth) > 0.05 for test in tests])
    row = {"Covers": percent(covers.mean(axis=0).min())}
    for side in SIDES:
        row[f'`"{side}"`'] = percent([test.pvalue(truth, side) < 0.025 for test in tests])
    if not (pairs := [(run[0], plain[0], plain[2]) for run, plain in runs if plain]):
        errors = np.array([estimates, [test.ate_exp for test in tests]]) - truth
        return row | {"MSE": f"{np.divide(*(errors**2).mean(axis=1)):.2f}"}
    lengths = np.mean([[np.ptp(test.interval(0.05)) for test in pair[:2]] for pair in pairs], 0)
    return row | {
        "Length": f"{np.divide(*lengths):.3f}",
        "Unadjusted covers": percent([plain.pvalue(truth) > 0.05 for _, plain, _ in pairs]),
        "Warns": percent([has_warned for *_, has_warned in pairs]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=list(TABLES))
    parser.add_argument("--runs", type=int, default=1000, help="data sets a row")
    parser.add_argument("--only", default="", help="rows whose design and measure contain this")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args, rows = parser.parse_args(), []
    for index, design in enumerate(TABLES[args.table]):
        for place, measure in enumerate(design.measures):
            if args.only in f"{design.name} {measure}":
                keys = [(index, place, run) for run in range(args.runs)]
                truth = design.truth(measure)
                runs = in_parallel(one_run, keys, design, measure, truth)
                labels = {"Design": "" if place else design.name, "`measure`": f"`{measure}`"}
                rows.append(labels | cells(truth, runs))
                print(*rows[-1].values(), sep=" | ", flush=True)
    text = f"{markdown(pd.DataFrame(rows))}\n\n{args.runs} data sets a row."
    publish(args.table, text, args.write)


if __name__ == "__main__":
    main()
