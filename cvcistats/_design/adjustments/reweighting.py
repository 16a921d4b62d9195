"""`reweight`: entropy weights that give each arm of a cohort the experiment's covariate means."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvcistats._core.entropy import Balancing, balance, imbalance_of, separating_basis
from cvcistats._core.errors import CVCIError, Message, Note, listing, reason_of
from cvcistats._core.phrases import argument
from cvcistats._core.rows import Array, Rows, RowSource, Totals, arm_name
from cvcistats._design.cohort import Cohort
from cvcistats._design.common import both_on_design, complete_covariates, covariate_formula
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.encoder import Encoder
from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.spec import ModelSpec
from cvcistats._design.tables.calibration import Calibration

_NEGLIGIBLE = 1e-6
_LEAST_EFFECTIVE_SHARE = 0.2


class _NoWeightsError(CVCIError):
    note: Note


def reweighted(
    spec: ModelSpec, exp: Experiment, cohort: Cohort, scope: Scope
) -> tuple[Cohort, list[Note]]:
    """Return the cohort with its balancing weights, if it is to have any, and the notes on them.

    A hazard ratio has no regression, so unless told otherwise it adjusts by weighting.
    """
    if spec.reweight is not None or not spec.chosen_measure.is_joint:
        return _reweighted(spec, exp, cohort, scope, False) if spec.reweight else (cohort, [])
    try:
        return _reweighted(spec, exp, cohort, scope, True)
    except CVCIError as error:  # nobody asked for it, so it must not stop the fit
        why = error.note if isinstance(error, _NoWeightsError) else Note(reason_of(error))
        unadjusted = Message(
            "{source}'s hazard ratio is not adjusted for any covariate. {why}", "{remedy}"
        )
        say = partial(unadjusted.doubt, source=cohort.reader.source)
        bare = say(why=why.shareable or "Its rows cannot be reweighted.", remedy="")
        return cohort, [say(why=why.text, remedy=why.remedy).quoting_cells(bare)]


def _reweighted(
    spec: ModelSpec, exp: Experiment, cohort: Cohort, scope: Scope, is_implied: bool
) -> tuple[Cohort, list[Note]]:
    formula, notes = _balanced_terms(spec, exp, cohort, scope, is_implied)
    if formula is None:
        return cohort, notes
    both, source = both_on_design(exp, cohort, formula), cohort.reader.source
    encoder, own, in_exp = both.design.encoder, both.rows.own, both.rows.shared
    assert in_exp is not None
    encoder.require_row_by_row("on both sources")
    weights = exp.rows.weights[in_exp.key]
    target = weights @ in_exp.design / weights.sum()
    basis = separating_basis(encoder.matrix(encoder.template.thinned(), source))
    found = balance(own, target, basis)
    if not found.is_balanced.all():
        error = _NoWeightsError((why := _why_not(found, encoder, own, target)).in_full)
        error.note = why
        raise error
    calibration = Calibration(
        encoder=encoder,
        means=target + both.rows.centre,
        basis=basis,
        slopes=found.slopes,
        intercepts=found.intercepts,
        target=replace(
            in_exp, weights=weights, imbalance=imbalance_of(in_exp.design, target, basis)
        ),
    )
    (n_negligible,) = own.scan(partial(_count_negligible, target, calibration))
    notes.append(_note(found, encoder, int(n_negligible)))
    return replace(cohort, reader=replace(cohort.reader, calibration=calibration)), notes


def _balanced_terms(
    spec: ModelSpec, exp: Experiment, cohort: Cohort, scope: Scope, is_implied: bool
) -> tuple[Formula | None, list[Note]]:
    readers, label, source = (cohort.reader, exp.reader), argument("reweight"), cohort.reader.source
    treatments = {reader.arms.column for reader in readers if reader.arms}
    if isinstance(spec.reweight, str):
        formula = covariate_formula(exp, cohort, spec.reweight, label, scope)
        outcomes = {name for reader in readers for name in reader.formula.outcome_columns}
        if formula.outcome_label or not formula.uses or {*treatments, *outcomes} & {*formula.uses}:
            raise Message('{reweight=text} must name covariates only, as in "~ x1 + x2".').error(
                text=spec.reweight
            )
        return formula, []
    names, notes = complete_covariates(exp, cohort, "Reweighting")
    usable, lenders = {name for name in names if name != spec.by}, readers[: 1 if is_implied else 2]
    terms = [term for x in lenders for term in x.formula.covariate_terms(treatments, usable)]
    left_out = [x for x in readers[0].formula.uses if x not in (*usable, *treatments, spec.by)]
    if is_implied and left_out:
        note = Message(
            "{source}'s hazard ratio is not adjusted for {names}: {data_exp} lacks the column, or "
            "some of its values."
        ).doubt(source=source, names=listing(left_out))
        notes.append(note)
    if not terms:
        if is_implied:
            return None, notes
        raise Message(
            "{reweight=True} balances the formulas' covariates that both {data_exp} and {source} "
            'have, and there are none. Name some, as in {reweight="~ age + sex"}.'
        ).error(source=source)
    names_used = {k: v for reader in readers for k, v in reader.formula.names.items()}
    text = "~ " + " + ".join(dict.fromkeys(terms))
    return covariate_formula(exp, cohort, text, label, names_used), notes


def _why_not(found: Balancing, encoder: Encoder, own: RowSource, target: Array) -> Note:
    """Return why there are no weights: a term or level beyond an arm's rows, or else the worst."""
    names, terms, formula = list(encoder.names), list(encoder.terms), encoder.formula
    columns = list(np.eye(len(names)))
    for factor, levels in encoder.factor_levels.items():  # a reference level has no column
        pairs = zip(encoder.terms, encoder.names, strict=True)
        dummies = np.array([term == (factor,) and "[T." in name for term, name in pairs])
        own_names = np.array(encoder.names)[dummies]
        absent = [x for x in levels if not any(name.endswith(f"[T.{x}]") for name in own_names)]
        if dummies.any() and len(absent) == 1:
            names.append(f"{formula.written(factor)}[{absent[0]}]")
            terms.append((factor,))
            columns.append(-1.0 * dummies)
    combined = np.transpose(columns)
    (sides,) = own.scan(partial(_count_sides, target, combined))
    is_beyond = (sides.min(axis=1) == 0) & (sides.max(axis=1) > 0) & ~found.is_balanced[:, None]
    if is_beyond.any():
        # A level that the rows lack is a clearer cause than one that they all have.
        is_lacking = is_beyond & (sides[:, 0] == 0)
        arm, column = np.argwhere(is_lacking if is_lacking.any() else is_beyond)[0]
        cause = "Those rows do not cover the experiment in {term!r}."
    else:
        kept = np.divide(
            found.after.weight, found.before.weight, out=np.ones(2), where=~found.is_balanced
        )
        arm = np.where(found.is_balanced, np.inf, kept).argmin()
        column = (found.standardised(found.after) * found.standardised(found.before))[arm].argmax()
        cause = "Those rows cover each term alone but not all together, least of all {term!r}."
    others = [":".join(map(formula.as_term, x)) for x in formula.terms if x and x != terms[column]]
    remedy = "Restrict both sources to where they overlap with {subset=}, or pass {instead}."
    refusal = Message(
        "There are no weights that give the {arm} rows of {source} the experiment's means. "
        + cause,
        remedy,
    )
    say = partial(
        refusal.note,
        arm=arm_name(bool(arm)),
        source=encoder.source,
        instead=argument("reweight", repr("~ " + " + ".join(others)) if others else "False"),
    )
    # A level that one source lacks may be one person's.
    without_level = ":".join(map(formula.written, terms[column]))
    return say(term=names[column]).quoting_cells(say(term=without_level))


def _count_sides(target: Array, combined: Array, rows: Rows) -> Totals:
    """Count each arm's rows above and below the target in each combination of terms, (2, 2, m)."""
    gaps, rounding = (rows.design - target) @ combined, 1e-12 * np.abs(target) @ np.abs(combined)
    arms = gaps[~rows.treated], gaps[rows.treated]
    return (np.array([[(x > rounding).sum(axis=0), (x < -rounding).sum(axis=0)] for x in arms]),)


def _count_negligible(target: Array, calibration: Calibration, rows: Rows) -> Totals:
    factors = calibration.factors(
        imbalance_of(rows.design, target, calibration.basis), rows.treated
    )
    return (np.asarray((factors < _NEGLIGIBLE).sum()),)


def _note(found: Balancing, encoder: Encoder, n_negligible: int) -> Note:
    present = found.before.weight > 0
    was, now = (
        x.weight[present] ** 2 / x.squared_weight[present] for x in (found.before, found.after)
    )
    text = (
        "{source} is reweighted to resemble the experiment in {balanced}. Its effective sample "
        "size falls from {was:,.0f} to {now:,.0f}."
    )
    if n_negligible:
        text += " {count:,} of its rows get practically no weight."
    if is_poor := bool((now < _LEAST_EFFECTIVE_SHARE * was).any()):
        text += " The overlap is poor, most of all in {term!r}."
    worst = found.standardised(found.before)[present][(now / was).argmin()].argmax()
    balanced = listing(encoder.schema.columns, most=12)
    counts = {"was": was.sum(), "now": now.sum(), "count": n_negligible}
    say = partial(Message(text).note, is_poor, source=encoder.source, balanced=balanced, **counts)
    return say(term=encoder.names[worst]).quoting_cells(say(term=encoder.shareable_names[worst]))
