"""Users' programs depend on these names, so a change here is a break."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from samples import pair, quick

import cvcistats
from cvcistats import CVCI, CVCIResults, Published, cvci, datasets, losses, planning, simulate

DATA = "formula_obs, formula_exp=None, data_exp=None, data_obs=None"
MODEL = (
    "treatment=None, treated=None, missing='drop', engine='patsy', groups=None, weights=None, "
    "family=None, loss=None, offset=None, target='exp', subset=None, control=None, "
    "measure=None, horizon=None, censoring='independent', by=None, reweight=None, prognostic=None"
)
FIT = (
    "n_folds=5, n_repeats=100, folds=None, lambdas=None, n_boot=1000, propensity=None, "
    "learner=None, holdout_shared=False, rng=0, n_jobs=1, progress=None, max_weight=None"
)
RUNS = (
    "n_runs=1000, method='aipw', n_folds=5, n_repeats=100, lambdas=None, rng=0, n_jobs=1, "
    "progress=None"
)
PLANNED = (
    "n_obs=0, external='controls', share_treated=0.5, r2=0, max_bias=None, max_alpha=None, "
    "alpha=0.025, alternative='larger'"
)
SIDED = "alternative='two-sided'"
TEST = f"alpha=0.05, {SIDED}, margin=None, max_bias=None, max_alpha=None"
SIGNATURES = {
    cvci: f"{DATA}, method='aipw', *, {MODEL}, {FIT}",
    CVCI.from_formula: f"{DATA}, *, {MODEL}",
    CVCI.fit: f"self, method='aipw', *, {FIT}",
    CVCIResults.ate_conf_int: f"self, alpha=0.05, method='robust', {SIDED}",
    CVCIResults.ate_pvalue: f"self, value=0, method='robust', {SIDED}",
    CVCIResults.summary: f"self, {TEST}",
    CVCIResults.to_json: f"self, {TEST}",
    CVCIResults.effects: f"self, alpha=0.05, {SIDED}, margin=None",
    CVCIResults.bias_bounds: f"self, max_bias=None, alpha=0.05, {SIDED}, value=0, max_alpha=None",
    CVCIResults.tipping_point: f"self, value=0, alpha=0.05, {SIDED}, max_alpha=None",
    CVCIResults.balance: "self, covariates=None",
    CVCIResults.report: f"self, path, {TEST}",
    CVCIResults.plot_effects: "self, ax=None, *, alpha=0.05",
    CVCIResults.plot_tipping: f"self, ax=None, *, value=0, alpha=0.05, {SIDED}, max_alpha=None",
    CVCIResults.plot_balance: "self, ax=None",
    CVCIResults.plot_survival: "self, ax=None",
    Published: "estimate, std_err, of='effect'",
    Published.from_interval: "estimate, lower, upper, *, level=0.95, ratio=False, of='effect'",
    Published.from_counts: "events, n",
    Published.from_result: "result, term, *, ratio=False",
    cvcistats.combine: "exp, obs, *, corr=0, n_folds=5, max_weight=None",
    planning.power: f"effect, sd, n_exp, *, biases=None, {PLANNED}",
    planning.binary: "p_treated, p_control, measure='difference'",
    planning.survival: "hazard_ratio, p_event",
    planning.sample_size: f"effect, sd, *, power=0.8, {PLANNED}",
    planning.plot_power: f"effect, sd=None, n_exp=None, *, {PLANNED}, ax=None",
    CVCIResults.compare: "self, strata=None, error_prone=None, elastic=False",
    CVCIResults.save: "self, path, remove_data=False",
    CVCIResults.load: "path",
    CVCIResults.params_at: "self, lam",
    CVCIResults.plot_compare: "self, ax=None, *, strata=None, error_prone=None, elastic=False",
    cvcistats.read_table: (
        "path, *, sep=None, decimal=None, thousands=None, encoding=None, sheet=None"
    ),
    datasets.load_lalonde: "controls='psid1'",
    losses.Ridge: "alpha",
    losses.Lp: "p",
    losses.Huber: "threshold",
    simulate.no_covariates: "n_exp=100, n_obs=5000, bias=0.0, *, effect=0.5, noise=1.0",
    simulate.linear: (
        "n_exp=50, n_obs=500, bias=0.0, *, effect=0.5, noise=1.0, n_covariates=5, "
        "same_coefficients=False"
    ),
    simulate.semi_synthetic: f"{DATA}, *, treatment=None, treated=None, engine='patsy'",
    simulate.run: (
        f"scenario, *, biases=None, n_exp=None, n_obs=None, {RUNS}, alpha=None, {SIDED}, "
        "max_bias=None, max_alpha=None"
    ),
    simulate.estimates: f"scenario, *, {RUNS}",
    simulate.plot: "table, *, relative=False, ax=None",
}
LAYERS = [
    "_version",
    "_core",
    "losses",
    "_files",
    "_design",
    "_experimental",
    "_observational",
    "_combining",
    "_inference",
    "_fitting",
    "_rivals",
    "_report",
    "_results",
    "_api",
    "_combine",
    "datasets",
    "planning",
    "simulate",
    "_cli",
    "__main__",
]
PACKAGE = Path(cvcistats.__file__).parent


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_names():
    res = quick(*pair())
    for found, expected in (
        (
            public(cvcistats),
            "cvci combine CVCI CVCIResults CVCIError CVCIWarning Published read_table datasets "
            "losses planning simulate",
        ),
        ({path.stem for path in PACKAGE.glob("[!_]*")}, "datasets losses planning simulate py"),
        (public(planning), "binary plot_power power sample_size survival"),
        (public(Published(0, 1)), "estimate of std_err from_interval from_counts from_result"),
        (public(datasets), "load_lalonde"),
        (public(losses), "Huber Loss Lp Ridge"),
        (public(simulate), "Scenario estimates linear no_covariates plot run semi_synthetic"),
        (public(simulate.linear()), "bias draw effect formula_exp formula_obs n_exp n_obs"),
        (public(res.model), "from_formula fit endog_names exog_names"),
        (
            public(res),
            "params bse tvalues pvalues conf_int cov_params t_test wald_test predict nobs model "
            "ate ate_se ate_conf_int ate_pvalue ate_exp ate_obs lambda_ weight nobs_exp nobs_obs "
            "path params_at splits bootstrap summary summary_frame to_json compare "
            "plot_cv plot_path plot_compare plot_sensitivity "
            "fittedvalues resid remove_data save load effects sources rows_gained bias_bounds "
            "arms tipping_point balance report plot_effects plot_tipping plot_balance "
            "plot_survival",
        ),
    ):
        assert found == set(expected.split())


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_signatures_and_their_docstrings(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == f"({SIGNATURES[function]})"
    assert all(p.name in function.__doc__ for p in parameters if p.name != "self")


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_documented_defaults_are_the_real_ones(function):
    stated = re.findall(r"^ *(\w+) : .*, default (.*)$", function.__doc__, re.MULTILINE)
    parameters = inspect.signature(function).parameters
    assert {name: ast.literal_eval(text) for name, text in stated} == {
        name: parameters[name].default for name, _ in stated
    }


def test_every_public_name_has_a_docstring():
    for owner in (
        cvcistats,
        datasets,
        losses,
        planning,
        simulate,
        CVCI,
        CVCIResults,
        simulate.Scenario,
    ):
        assert [name for name in public(owner) if not getattr(owner, name).__doc__] == []


def imports():
    """For each private module, the modules that it imports."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                graph[module] |= {
                    node.module,
                    *(f"{node.module}.{alias.name}" for alias in node.names),
                }
    del graph["cvcistats"]  # it loads the public names on first use
    return graph


def test_imports_point_up_the_map():
    def layer(module):
        name = module.split(".")[1]
        return LAYERS.index(name) if name in LAYERS else -1  # a public name, loaded on first use

    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == {
        *LAYERS
    }
    for module, used in imports().items():
        below = [x for x in used if x.startswith("cvcistats.") and layer(x) > layer(module)]
        assert not below, module


def test_imports_have_no_cycle_and_only_the_design_step_knows_the_engines():
    graph = imports()
    TopologicalSorter(graph).prepare()
    users = {module for module, used in graph.items() if used & {"patsy", "formulaic"}}
    assert users == {"cvcistats._design.formulas.engines"}
    for module, used in graph.items():
        if module.startswith(
            ("cvcistats._experimental", "cvcistats._observational", "cvcistats._inference")
        ):
            assert not [name for name in used if name.startswith(("pandas", "cvcistats._design"))]
