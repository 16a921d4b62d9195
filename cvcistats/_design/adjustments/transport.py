"""target="obs": the model of source membership, and the experiment's design on the table's rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message, listing
from cvcistats._core.phrases import argument, phrase
from cvcistats._core.rows import Array, ObservationalRows, Rows, RowSource
from cvcistats._core.survival import Times
from cvcistats._design.common import both_on_design, covariate_formula, covariate_reader
from cvcistats._design.experiment import ExperimentalDesign
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.study import Study
from cvcistats._design.tables.row_maker import RowMaker


def _main_effects(study: Study, names: list[str], label: str) -> Formula:
    exp, cohort = study.exp, study.tables[0].cohort
    quoted = cohort.reader.formula.quoted
    uses = [pair for side in (exp, cohort) for pair in side.reader.formula.uses.items()]
    factors = {name for name, how in uses if Use.FACTOR in how}
    terms = [f"C({quoted(x)})" if x in factors else quoted(x) for x in names]
    return covariate_formula(exp, cohort, "~ " + " + ".join(terms), label, {})


def membership_rows(study: Study, names: list[str]) -> ObservationalRows:
    """Return both tables on these variables, with an outcome of 1 in the experiment."""
    if not names:
        raise Message(
            '{target="obs"} reweights the experiment by the formulas\' covariates that both tables '
            "have, and they have none in common. Add one to both, under the same name."
        ).error()
    formula = _main_effects(study, names, "the model of source membership")
    rows, n_rows = both_on_design(study.exp, study.tables[0].cohort, formula).rows, len(study.rows)
    assert rows.shared is not None
    shared = replace(rows.shared, outcome=np.ones(n_rows), weights=study.rows.weights)
    share = n_rows / (n_rows + (rows.own.n_keys or 100 * n_rows))
    return replace(rows, shared=shared, typical_outcome=share)


@dataclass(frozen=True)
class _TargetMaker(RowMaker):
    """Puts observational rows on the experiment's design, as controls."""

    design: ExperimentalDesign
    constants: dict[str, Any]
    n_scores: int

    def rows(
        self,
        frame: pd.DataFrame,
        key: Array,
        design: Array | None = None,
        n_dropped: int = 0,
        times: Times | None = None,
    ) -> Rows:
        reader, encoder, n_rows = self.reader, self.encoder, len(frame)
        constants = {name: [value] * n_rows for name, value in self.constants.items()}
        conformed = encoder.schema.conform(frame.assign(**constants), reader.source)
        matrix = encoder.matrix_of_new(
            conformed, reader.source, phrase("on the rows of {data_obs}")
        )
        controls = np.zeros(n_rows, dtype=bool)
        contrast = encoder.contrast(conformed, matrix, controls)
        matrix, contrast = (
            np.pad(x[:, self.design.order], ((0, 0), (0, self.n_scores)))
            for x in (matrix - self.centre, contrast)
        )
        zeros = np.zeros(n_rows)
        rows = Rows(zeros, matrix, contrast, controls, reader.weights(frame), zeros, key)
        return reader.in_subgroups(rows, frame)


def target_rows(study: Study, names: list[str], is_additive: bool, is_centred: bool) -> RowSource:
    """Return the table's rows on the experiment's design, or raise CVCIError if they do not fit it.

    `names` are the covariates that both have. If the model `is_additive`, a covariate that does not
    interact with the treatment cancels, and so may be lacking.
    """
    exp, cohort, design = study.exp, study.tables[0].cohort, study.exp.design
    formula, arms = design.encoder.formula, exp.reader.arms
    n_scores = 0 if study.scores is None else study.scores.shape[1]
    assert arms is not None
    lacking = [name for name in formula.uses if name not in (*names, arms.column)]
    terms = [formula.columns_of(term) for term in formula.terms]
    needed = [x for x in lacking if not is_additive or any({x, arms.column} <= t for t in terms)]
    if needed:
        raise Message("{data_obs} lacks {names}.").error(names=listing(needed))
    if not is_additive and (n_scores or "offset" in exp.reader.extras):
        raise CVCIError("it has an offset or a prognostic score.")
    constants = {name: exp.frame[name].iloc[0] for name in lacking} | {arms.column: arms.control}
    reader = covariate_reader(cohort.reader, _main_effects(study, names, argument("formula_exp")))
    reader = replace(reader, subgroups=cohort.reader.subgroups)
    if study.rows.subgroup is not None and not (
        reader.subgroups and reader.subgroups.covered.all()
    ):
        raise Message("{data_obs} lacks a subgroup.").error()
    maker = _TargetMaker(
        reader, design.encoder, design.centre * is_centred, True, design, constants, n_scores
    )
    return cohort.table.row_source(maker, cohort.table.sample(reader), np.empty(0))
