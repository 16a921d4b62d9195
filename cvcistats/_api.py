"""The model and the one-call front."""

from collections.abc import Mapping
from typing import Any

from cvcistats._combining.sources import MaxWeight
from cvcistats._core.errors import CVCIError
from cvcistats._core.running import Rng, Workers, seed_from
from cvcistats._design.assembly import build_study
from cvcistats._design.formulas.engines import EngineName
from cvcistats._design.formulas.formula import callers_scope
from cvcistats._design.spec import BySource, Missing, ModelSpec, Target
from cvcistats._experimental.methods import MethodName
from cvcistats._fitting.options import FitOptions, FoldCount, Lambdas
from cvcistats._fitting.prognostic import with_prognostic_scores
from cvcistats._fitting.run import run_fit
from cvcistats._results import CVCIResults
from cvcistats._results.model_data import LiveData, ModelData, StoredData, dropped_columns_explained
from cvcistats._results.storage.model_record import ModelRecord
from cvcistats._results.storage.pickles import from_state, to_state
from cvcistats._results.storage.records import as_dict, from_dict
from cvcistats.losses import Loss, Ridge


class CVCI:
    """An experiment, its observational sources and their formulas, checked and ready to fit.

    Make one with `from_formula`. Fitting it several times builds the designs only once.

    Parameters
    ----------
    data : object
        The checked tables, which only `from_formula` can supply.

    Attributes
    ----------
    endog_names : str
        The outcome of `formula_obs`; with several sources, of the first table's formula.
    exog_names : list of str
        The columns of that formula's design; once it is fitted, without the aliased ones.

    Examples
    --------
    >>> from cvcistats import CVCI, datasets
    >>> nsw, psid = datasets.load_lalonde()
    >>> model = CVCI.from_formula("re78 ~ treat + re75", None, nsw, psid)
    >>> round(model.fit("plugin", n_boot=0).ate_exp)
    1750
    """

    def __init__(self, data: ModelData) -> None:
        if not isinstance(data, LiveData | StoredData):
            raise CVCIError("Make a model with CVCI.from_formula(...).")
        self._data: ModelData = data
        self.endog_names, self.exog_names = data.outcome, list(data.terms)

    def __getstate__(self) -> dict[str, Any]:
        stored = self._data.stored(self._data.possible_propensities())
        return to_state({"model": as_dict(stored.record)}, stored.carried)

    def __setstate__(self, state: dict[str, Any]) -> None:
        record, carried = from_state(state)
        CVCI.__init__(self, StoredData(from_dict(ModelRecord, record["model"]), carried))

    def __copy__(self) -> "CVCI":
        return type(self)(self._data)  # it never changes, and a pickle would drop columns

    def __deepcopy__(self, memo: dict[int, Any]) -> "CVCI":
        return self.__copy__()

    @classmethod
    def from_formula(
        cls,
        formula_obs: str | Mapping[str, str],
        formula_exp: str | None = None,
        data_exp: Any = None,
        data_obs: Any = None,
        *,
        treatment: BySource = None,
        treated: Any = None,
        missing: Missing = "drop",
        engine: EngineName = "patsy",
        groups: BySource = None,
        weights: BySource = None,
        family: Any = None,
        loss: Loss | Ridge | None = None,
        offset: BySource = None,
        target: Target = "exp",
        subset: BySource = None,
        control: Any = None,
        measure: str | None = None,
        horizon: float | None = None,
        censoring: str = "independent",
        by: str | None = None,
        reweight: bool | str | None = None,
        prognostic: Any = None,
    ) -> "CVCI":
        """Read and check the tables, and build the model.

        Parameters
        ----------
        formula_obs : str or dict
            The observational model, as for `cvci`.
        formula_exp : str, optional
            The experiment's outcome model, by default `formula_obs`.
        data_exp, data_obs : table or path
            The experiment and the observational sources, as for `cvci`. Both are required.
        treatment, treated, missing, engine, groups, weights, family, loss, offset : optional
            As for `cvci`.
        target, subset, control, measure, horizon, censoring, by, reweight, prognostic : optional
            As for `cvci`.

        Returns
        -------
        CVCI
            The model, whose `fit` gives the results.
        """
        spec = ModelSpec(
            formula_obs=formula_obs,
            formula_exp=formula_obs if formula_exp is None else formula_exp,
            treatment=treatment,
            treated=treated,
            missing=missing,
            engine=engine,
            groups=groups,
            weights=weights,
            family=family,
            loss=loss,
            offset=offset,
            target=target,
            subset=subset,
            control=control,
            measure=measure,
            horizon=horizon,
            censoring=censoring,
            by=by,
            reweight=reweight,
            prognostic=prognostic,
        )
        study = build_study(spec, data_exp, data_obs, callers_scope())
        return cls(LiveData(with_prognostic_scores(study)))

    def fit(
        self,
        method: MethodName = "aipw",
        *,
        n_folds: FoldCount = 5,
        n_repeats: int = 100,
        folds: Any = None,
        lambdas: Lambdas = None,
        n_boot: int = 1000,
        propensity: float | str | None = None,
        learner: Any = None,
        holdout_shared: bool = False,
        rng: Rng = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        max_weight: MaxWeight = None,
    ) -> CVCIResults:
        """Choose the weight by cross-validation, estimate the effect and run the bootstrap.

        Parameters
        ----------
        method, n_folds, n_repeats, folds, lambdas, n_boot, propensity, learner : optional
            As for `cvci`.
        holdout_shared, rng, n_jobs, progress, max_weight : optional
            As for `cvci`.

        Returns
        -------
        CVCIResults
            The estimates, with their tests, tables and plots.
        """
        options = FitOptions(
            method=method,
            n_folds=n_folds,
            n_repeats=n_repeats,
            folds=folds,
            lambdas=lambdas,
            n_boot=n_boot,
            propensity=propensity,
            learner=learner,
            holdout_shared=holdout_shared,
            max_weight=max_weight,
            seed=seed_from(rng),
        )
        return self._fit(options, Workers(n_jobs, progress))

    def _fit(self, options: FitOptions, workers: Workers) -> CVCIResults:
        with dropped_columns_explained(self._data):
            fit = run_fit(self._data.study("fit"), options, callers_scope(), workers)
        return CVCIResults(self, fit)


def cvci(
    formula_obs: str | Mapping[str, str],
    formula_exp: str | None = None,
    data_exp: Any = None,
    data_obs: Any = None,
    method: MethodName = "aipw",
    *,
    treatment: BySource = None,
    treated: Any = None,
    missing: Missing = "drop",
    engine: EngineName = "patsy",
    groups: BySource = None,
    weights: BySource = None,
    family: Any = None,
    loss: Loss | Ridge | None = None,
    offset: BySource = None,
    target: Target = "exp",
    subset: BySource = None,
    control: Any = None,
    measure: str | None = None,
    horizon: float | None = None,
    censoring: str = "independent",
    by: str | None = None,
    reweight: bool | str | None = None,
    prognostic: Any = None,
    n_folds: FoldCount = 5,
    n_repeats: int = 100,
    folds: Any = None,
    lambdas: Lambdas = None,
    n_boot: int = 1000,
    propensity: float | str | None = None,
    learner: Any = None,
    holdout_shared: bool = False,
    rng: Rng = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
    max_weight: MaxWeight = None,
) -> CVCIResults:
    """Estimate a treatment effect from an experiment, borrowing from observational data.

    The observational model is fitted with its effect pulled towards the experiment's.
    Cross-validation on the experiment decides how hard. This is shorthand for
    ``CVCI.from_formula(...).fit(...)``.

    Parameters
    ----------
    formula_obs : str or dict
        The observational model, such as ``"y ~ treat + x"`` or ``"Surv(time, died) ~ treat + x"``.
        ``"y ~ 1"`` estimates a mean. With several sources it may be a dict with their names, and
        `formula_exp` must then be given. Formulas are Python code and see the caller's names, so
        take them only from someone you trust.
    formula_exp : str, optional
        The experiment's outcome model, by default `formula_obs`. Its columns may all differ.
    data_exp : table or path
        The randomised experiment, which is required: a pandas, polars or Arrow table, a dict of
        arrays, or a file for `read_table`. Your tables are never changed.
    data_obs : table, path, Published or dict
        The observational data, which are required too. They may also be a Dask frame, or a dict
        from names to as many as 50 sources. A source with one arm borrows the other from the
        experiment.
    method : {"aipw", "plugin", "difference", "ipw", "aipw_split"}, default "aipw"
        The experimental estimator: cross-fitted AIPW, regression, difference in means, normalised
        inverse-propensity weighting, or the paper's half-split AIPW.
    treatment : str or dict, optional
        The treatment column, or ``{"exp": ..., "obs": ...}``. By default it is the variable named
        `treat`, `treated`, `treatment`, `trt` or `arm`, or else the formula's first.
    treated : label, optional
        The treated level. By default it is the one that the formula codes as 1, or else the
        experiment's second level, and the summary says so if that was a guess.
    missing : {"drop", "adjust", "raise"}, default "drop"
        What to do with incomplete rows. Dropped rows are counted in the summary. "adjust" fills in
        covariates and keeps every randomised row, assuming that outcomes are missing at random.
    engine : {"patsy", "formulaic"}, default "patsy"
        The formula library.
    groups : str or dict, optional
        A column of clusters, which the folds and the bootstrap keep whole. Give it as `weights`.
    weights : str or dict, optional
        A column of sampling weights: one name for every table, or ``{"exp": ..., "obs": ...}``
        with either left out. A source's own name as a key overrides "obs" for that source, and
        None there means that it has no such column.
    family : statsmodels family, optional
        A family that makes both models GLMs. It does not change the `measure`.
    loss : Ridge, Lp, Huber or Loss, optional
        The observational loss, from `cvcistats.losses`. By default it is least squares, or the
        deviance of `family`.
    offset : str or dict, optional
        A column that is added to the linear predictor, such as the logarithm of an exposure. Give
        it as `weights`.
    target : {"exp", "obs"}, default "exp"
        The population whose effect is estimated. "obs" assumes that the formulas' covariates
        account for every difference in the effect between the two.
    subset : str or dict, optional
        A condition that the rows must meet, such as ``"age >= 18"``, or a dict as for `weights`.
    control : label, optional
        The control level. With `treated` it picks two arms of several, and leaves the others out.
    measure : str, optional
        How the arms are compared. Every effect is marginal, and a ratio's `ate` is its logarithm.

        - For a plain outcome: "difference" (the default), "ratio" or "odds_ratio" of the means.
        - For ``Surv(time, event)``: "rmst" (the default), which is the difference in restricted
          mean survival time, "rmst_ratio", the difference in "survival", or "hazard_ratio".
        - For ``Surv(time, event, competing=other)``: the difference in "incidence" (the default)
          or in "time_lost", or the cause-specific "hazard_ratio".
    horizon : float, optional
        The time at which survival is compared, or up to which it is counted. Every measure of
        ``Surv`` but the hazard ratio needs it. Durations are counted in days.
    censoring : str, default "independent"
        "independent" assumes that dropout is unrelated to the outcome within an arm. "adjust" lets
        it depend on the formulas' covariates, and a formula such as ``"~ age + stage"`` on those.
    by : str, optional
        A baseline column with 2 to 50 subgroups, whose effects are in `CVCIResults.effects`.
    reweight : bool or str, optional
        Whether to weight each arm of `data_obs` to have the experiment's means. True balances the
        formulas' covariates, and a formula such as ``"~ x + I(x**2)"`` its own terms. By default
        only a hazard ratio is reweighted.
    prognostic : bool or scikit-learn estimator, optional
        Whether to learn the outcome from `data_obs`, and adjust the experiment for the prediction.
        True learns it by `formula_obs`, and an estimator from that formula's columns. This can
        cause no bias.
    n_folds : int or "loo", default 5
        The number of folds of the experiment, which are stratified by arm. "loo" leaves out one
        row or cluster at a time, so there is one split. It works with "aipw" and with ``y ~ 1``.
    n_repeats : int, default 100
        The number of random splits to average over. 1 is the paper's Algorithm 1.
    folds : array_like, iterable or splitter, optional
        One split, in place of the random ones: a label for each row of `data_exp` by position,
        (train, test) pairs of positions, or a scikit-learn splitter. The test sets must partition
        the rows. A splitter is given the complete rows, the treatment as `y`, and the `groups`. It
        is seeded from `rng` if it has no seed.
    lambdas : float or sequence, optional
        Candidates for lambda, or one fixed value, from 0 (the experiment alone) to 1 (the
        observational data alone). By default the exact minimum is found.
    n_boot : int, default 1000
        The number of bootstrap replicates, for `ate_se`, the coefficients' standard errors and
        `compare`. 0 skips the bootstrap, which neither `ate` nor the robust interval depends on.
    propensity : float or str, optional
        The chance of treatment in the experiment: a number, a column, or a logistic formula such
        as ``"~ x"``. By default it is the treated share.
    learner : scikit-learn estimator, optional
        The outcome model of "aipw", on the columns of `formula_exp`. It is fitted
        ``n_folds * n_repeats`` times, and the bootstrap reuses its predictions.
    holdout_shared : bool, default False
        Whether the observational fit also leaves out each fold's share of a borrowed arm. That
        borrows less.
    rng : int, numpy Generator or None, default 0
        The seed. The same one gives the same result, and None draws a fresh one.
    n_jobs : int, default 1
        The number of joblib workers, or -1 for all cores. It does not change the result.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, in a terminal or
        a notebook.
    max_weight : float or "precision", optional
        The most weight that the observational data may get: a number from 0 to 1, or what unbiased
        data of their precision would earn. With several sources it caps each, and their total.

    Returns
    -------
    CVCIResults
        The estimates, with their tests, tables and plots. Start with its `summary`.

    Raises
    ------
    CVCIError
        If the input cannot be used, or two options cannot be combined.

    Warns
    -----
    CVCIWarning
        If there is a reason to doubt the result. The summary repeats it.

    See Also
    --------
    combine : Combine estimates, when there are no rows.

    References
    ----------
    Yang, X., Lin, L., Athey, S., Jordan, M. I. and Imbens, G. W. (2025). Cross-validated causal
    inference: a modern method to combine experimental and observational data. arXiv:2511.00727.

    Examples
    --------
    >>> from cvcistats import cvci, datasets
    >>> nsw, psid = datasets.load_lalonde("psid1")
    >>> res = cvci("re78 ~ treat + re75", "re78 ~ treat", nsw, psid, method="difference")
    >>> round(res.ate_exp), round(res.ate_obs)
    (1794, -582)
    >>> 0 < res.weight < 0.5
    True
    """
    # These are checked first, since reading the tables may take long.
    options = FitOptions(
        method=method,
        n_folds=n_folds,
        n_repeats=n_repeats,
        folds=folds,
        lambdas=lambdas,
        n_boot=n_boot,
        propensity=propensity,
        learner=learner,
        holdout_shared=holdout_shared,
        max_weight=max_weight,
        seed=seed_from(rng),
    )
    workers = Workers(n_jobs, progress)
    model = CVCI.from_formula(
        formula_obs,
        formula_exp,
        data_exp,
        data_obs,
        treatment=treatment,
        treated=treated,
        missing=missing,
        engine=engine,
        groups=groups,
        weights=weights,
        family=family,
        loss=loss,
        offset=offset,
        target=target,
        subset=subset,
        control=control,
        measure=measure,
        horizon=horizon,
        censoring=censoring,
        by=by,
        reweight=reweight,
        prognostic=prognostic,
    )
    return model._fit(options, workers)
