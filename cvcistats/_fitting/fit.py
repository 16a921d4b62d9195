"""What a fit found. It is plain data, and stored as it stands: see `_results/storage`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._combining.selection import FoldEstimates, Selection
from cvcistats._core.errors import CVCIError, Message, Note
from cvcistats._core.phrases import argument
from cvcistats._core.rows import Array
from cvcistats._design.observational import TableSource
from cvcistats._design.study import Source
from cvcistats._fitting.arms import Arms
from cvcistats._fitting.description import Description, SourceDescription
from cvcistats._inference.bootstrap import Replicates, Resampler
from cvcistats._inference.normal_draws import folds_of
from cvcistats._inference.robust import RobustTest
from cvcistats._inference.sensitivity import Sensitivity
from cvcistats._observational.fit import CurvedFit
from cvcistats._observational.linear_path import LinearPath
from cvcistats._observational.profile import LossProfile
from cvcistats._observational.source import SourceFit
from cvcistats._version import __version__


@dataclass(frozen=True, kw_only=True)
class Coefficients:
    """The coefficients of `formula_obs`, on the centred design and with the aliased columns."""

    all_names: tuple[str, ...]  # (p,)
    aliased: Array  # (p,) bool
    centre: Array  # (p,) subtracted from the design
    involves_treatment: Array  # (p,) bool
    values: Array  # (p,) whose effect is the estimate
    path: LinearPath  # (1,) about the observational fit
    is_path_exact: bool  # as for least squares; otherwise the path takes the rows

    @classmethod
    def of(
        cls, about: SourceDescription, source: Source, fit: SourceFit[Any], values: Array
    ) -> "Coefficients":
        if not (isinstance(source, TableSource) and source.has_coefficients):
            return cls.of_effect(about.treatment or "Intercept", fit.path, values)
        return cls(
            all_names=source.rows.names,
            aliased=fit.aliased,
            centre=source.rows.centre,
            involves_treatment=source.rows.involves_treatment,
            values=values,
            path=fit.path,
            is_path_exact=not isinstance(fit, CurvedFit),
        )

    @classmethod
    def of_effect(cls, name: str, path: LinearPath, values: Array) -> "Coefficients":
        """Return those of a fit without a regression, whose only coefficient is its effect."""
        return cls(
            all_names=(name,),
            aliased=path.aliased[0],
            centre=np.zeros(1),
            involves_treatment=~path.aliased[0],
            values=values,
            path=path,
            is_path_exact=True,
        )

    @property
    def names(self) -> list[str]:
        return [name for name, out in zip(self.all_names, self.aliased, strict=True) if not out]

    def reported(self, values: Array) -> Array:
        """Return coefficients (..., p) as the formula defines them, without the aliased ones."""
        original = values.copy()
        original[..., 0] -= values @ self.centre
        return original[..., ~self.aliased]


@dataclass(frozen=True, kw_only=True)
class SubgroupEffects:
    levels: tuple[Any, ...]  # (G,)
    n_rows: Array  # of the experiment
    estimates: Array
    obs: Array  # NaN where no source has the subgroup
    weights: Array  # on the observational pattern
    tests: list[RobustTest]  # which have the experiment's own estimates
    heterogeneity_pvalue: float


@dataclass(frozen=True, kw_only=True)
class RowValues:
    """What a fit knows of single rows, or of folds, which may be as small."""

    fold_estimates: FoldEstimates  # of the data as given
    replicate_fold_estimates: FoldEstimates | None  # of the first replicates
    resampler: Resampler
    propensity: Array  # one for all rows, one for each (n,), or the design (n, q) of their model
    columns: tuple[str, ...]  # those that keywords of the fit or of a comparison have read


@dataclass(frozen=True, kw_only=True)
class Curves:
    """What the path and the plots need of the rows, tabulated when those are removed."""

    nominal_weights: Array  # (G,)
    cv_errors: Array  # (G,)
    sensitivity: Sensitivity | None
    balance: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Fit:
    description: Description
    notes: list[Note]
    candidates: Array | None
    weight_cap: float = 1.0  # what `max_weight` came to
    selection: Selection
    curvature: Array  # (1,) which relates lambda to the weight
    profile: LossProfile | None
    sources: list[SourceDescription]
    shares: Array  # (J,) of each source in the observational estimate
    subgroups: SubgroupEffects | None = None
    arms: Arms | None = None  # None if an older release stored the fit, or it had no rows
    coefficients: Coefficients
    test: RobustTest | None  # None only if format 1 stored a fit with n_boot=0
    replicates: Replicates | None  # failed ones included
    by_row: RowValues | None
    curves: Curves | None = None
    computed_by: str = __version__  # which a later release keeps when it loads or saves the fit

    @property
    def has_arms(self) -> bool:
        return self.description.contrast is not None

    @property
    def is_of_estimates(self) -> bool:
        """Whether `combine` made it, so that there never were any rows."""
        return self.description.exp.published is not None

    def source_argument(self, name: str | None = None) -> str:
        """Return how a note mentions the observational data, or one of several sources."""
        keyword = "obs" if self.is_of_estimates else "data_obs"
        return argument(keyword, source=name if len(self.sources) > 1 else None)

    def fold_estimates(self, what: str, of_replicates: bool = False) -> FoldEstimates:
        """Return those of the sources' mean, in the data as given or in the first replicates."""
        if self.is_of_estimates:
            test = self.needing_test(what).combined(self.shares)
            return folds_of(test, self.description.n_folds, of_replicates)[0]
        by_row = self.needing_rows(what)
        estimates = by_row.replicate_fold_estimates if of_replicates else by_row.fold_estimates
        assert estimates is not None
        return estimates

    def without_cells(self) -> "Fit":
        """Return the fit without each row's fold, and without the cells that notes may quote."""
        settings = dict(self.description.settings)
        if settings.get("folds") is not None:
            settings["folds"] = "given"
        notes = [
            Note(note.shareable, note.shareable_remedy, note.is_doubt)
            if note.quotes_cells
            else note
            for note in self.notes
            if note.shareable or not note.quotes_cells
        ]
        if n_notes := len(self.notes) - len(notes):
            notes.append(
                Note(
                    f"Notes on reading the files are left out, as they may quote cells: {n_notes}."
                )
            )
        return replace(self, description=replace(self.description, settings=settings), notes=notes)

    def needing_bootstrap(self, what: str) -> Replicates:
        if self.replicates is None:
            raise Message(
                "{what} needs the bootstrap, but {n_boot=0}. Fit again with {n_boot=1000}."
            ).error(what=what)
        return self.replicates

    def needing_test(self, what: str) -> RobustTest:
        if self.test is None:
            raise Message(
                "{what} needs variances, which the release that stored this result did not "
                "compute with {n_boot=0}. Fit again, as with model.fit()."
            ).error(what=what)
        return self.test

    def needing_rows(self, what: str) -> RowValues:
        if self.by_row is None:
            raise no_rows(what, self.is_of_estimates)
        return self.by_row


def no_rows(what: str, is_of_estimates: bool = False) -> CVCIError:
    if is_of_estimates:
        return CVCIError(
            f"{what} needs rows, and combine was given only estimates. If you have the "
            "experiment's rows, pass them to cvci."
        )
    return Message(
        "{what} needs the rows of {data_exp} and {data_obs}, which remove_data took out of this "
        "result. Use a result that still has its data."
    ).error(what=what)
