"""The half of the results that saves, loads and pickles them."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd

import cvcistats
from cvcistats._core.errors import CVCIError
from cvcistats._core.writing import FilePath, checked_path, write_whole
from cvcistats._fitting.arms import describe_arms
from cvcistats._fitting.fit import Fit
from cvcistats._report.balance import NoCovariatesError, balance_table, without_rare_levels
from cvcistats._report.sensitivity import tabulate_curves
from cvcistats._results.model_data import ModelData, StoredData
from cvcistats._results.storage.archive import damage_explained, read_archive, write_archive
from cvcistats._results.storage.model_record import ModelRecord
from cvcistats._results.storage.pickles import from_state, to_state
from cvcistats._results.storage.records import as_dict, from_dict

_UNRECORDED_VERSION = "0.1.0"  # that of every release which did not store `computed_by`


class PersistentResults:
    def __init__(self, model: Any, fit: Fit) -> None:
        self.model = model
        self._data: ModelData = model._data
        self._fit = fit
        model.exog_names = fit.coefficients.names  # statsmodels' tables pair these with params

    def save(self, path: FilePath, remove_data: bool = False) -> None:
        """Write the result as a zip of plain data, whole or not at all.

        It holds the settings, the estimates, and the columns and row labels that the fit used.

        Parameters
        ----------
        path : str or path-like
            The file to write, such as ``"fit.cvci"``.
        remove_data : bool, default False
            Whether to leave the rows out, as `remove_data` would. This result keeps them.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from cvcistats import CVCIResults, cvci, datasets
        >>> res = cvci("re78 ~ treat + re75", None, *datasets.load_lalonde())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder, "fit.cvci"), remove_data=True)
        ...     again = CVCIResults.load(pathlib.Path(folder, "fit.cvci"))
        >>> again.ate_conf_int() == res.ate_conf_int()
        True
        """
        target, results = checked_path(path), copy.copy(self)
        if remove_data:
            results.remove_data()
        write_whole(target, partial(write_archive, results._record()[0], is_shared=True))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a file that `save` wrote, in this release or an earlier one.

        Nothing is unpickled or evaluated. But formulas are code, and are evaluated when a method
        such as `predict`, `compare` or `report` first needs them. Call those only on files from
        someone you trust.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        CVCIResults
            The result as it was saved. Its JSON and its report name the version that fitted it.
        """
        source = checked_path(path)
        if not source.is_file():
            raise CVCIError(f"{source}: there is no such file.")
        try:
            with source.open("rb") as file:
                record = read_archive(file, str(source), is_shared=True)
        except OSError as error:
            raise CVCIError(f"{source} cannot be read: {error.strerror}.") from error
        results = cls.__new__(cls)
        with damage_explained(str(source)):
            results._restore(record, {})
        return results

    def remove_data(self) -> None:
        """Drop every row of both sources, and every value by row or by fold, in place.

        The summary, the report, the intervals, `balance`, `predict` on new rows and most plots
        still work. `fittedvalues`, `resid`, `compare`, `plot_compare` and `plot_survival` do not.
        `model` is replaced by one without data; the model that was fitted is left as it is.
        """
        fit = self._fit
        if fit.by_row is None:
            return
        try:
            study = self._data.study("remove_data")
            fit = replace(fit, arms=fit.arms or describe_arms(study))  # older releases kept none
            balance = balance_table(study)
        except NoCovariatesError:
            balance = None
        except CVCIError:  # a stored model lacks an object of the user's, and removal must go on
            balance = pd.DataFrame()
        fit = replace(fit.without_cells(), by_row=None, curves=tabulate_curves(fit, balance))
        sizes = [source.n_rows for source in (fit.description.exp, *fit.sources) if source.n_rows]
        data = self._data.without_rows(min(sizes))
        PersistentResults.__init__(self, cvcistats.CVCI(data), fit)

    def __getstate__(self) -> dict[str, Any]:
        return to_state(*self._record())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(*from_state(state))

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit)  # a pickle would drop columns

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(copy.copy(self.model), self._fit)

    def _record(self) -> tuple[dict[str, Any], dict[str, Any]]:
        stored = self._data.stored(self._fit.by_row.columns if self._fit.by_row else ())
        fit = as_dict(self._fit)
        # The version stands beside the fit, where older readers of this format pass over it.
        record = {"computed_by": fit.pop("computed_by"), "fit": fit}
        return record | {"model": as_dict(stored.record)}, stored.carried

    def _restore(self, record: dict[str, Any], carried: dict[str, Any]) -> None:
        stored, fit = from_dict(ModelRecord, record["model"]), from_dict(Fit, record["fit"])
        fit = replace(fit, computed_by=record.get("computed_by", _UNRECORDED_VERSION))
        curves, about = fit.curves, fit.description
        if not stored.is_vetted and curves and curves.balance is not None and len(curves.balance):
            n_obs = min(source.n_rows for source in fit.sources if source.published is None)
            balance = without_rare_levels(curves.balance, about.exp.n_rows, n_obs)
            fit = replace(fit, curves=replace(curves, balance=balance))
        PersistentResults.__init__(self, cvcistats.CVCI(StoredData(stored, carried)), fit)
