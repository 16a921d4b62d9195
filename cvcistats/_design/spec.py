"""The model keywords as the user gave them, checked."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from cvcistats._core.conflicts import choice, keywords_in_use
from cvcistats._core.errors import Message, Note, check_choice, listing, suggestion
from cvcistats._core.measures import DIFFERENCE, MEASURES, Measure
from cvcistats._core.phrases import DATA_EXP, argument, phrase
from cvcistats._design.criteria import private_copy
from cvcistats._design.formulas.engines import ENGINES, EngineName
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.published import Published
from cvcistats.losses import Loss, Ridge

BySource = str | Mapping[str, str] | None
Missing = Literal["drop", "adjust", "raise"]
Target = Literal["exp", "obs"]
CENSORING = "independent", "adjust"
_ROLES = "groups", "weights", "offset"
_BY_SOURCE = (*_ROLES, "subset")


def setting_for(value: BySource, name: str | None) -> str | None:
    """Return a keyword's column or condition for the source `name`, or else for the experiment."""
    if value is None or isinstance(value, str):
        return value
    return value.get("exp" if name is None else name if name in value and name != "exp" else "obs")


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    formula_obs: Any  # text, or a dict of texts by source
    formula_exp: Any
    treatment: BySource = None
    treated: Any = None
    missing: Missing = "drop"
    engine: EngineName = "patsy"
    groups: BySource = None
    weights: BySource = None
    family: Any = None
    loss: Loss | Ridge | None = None
    offset: BySource = None
    target: Target = "exp"
    subset: BySource = None
    control: Any = None
    measure: str | None = None
    horizon: float | None = None
    censoring: str = "independent"
    by: str | None = None
    reweight: bool | str | None = None
    prognostic: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula_obs, Mapping):
            for label in "formula_obs", "formula_exp":
                if not isinstance(text := getattr(self, label), str):  # data, one place too early
                    parse(text, argument(label), "patsy", {}, DATA_EXP, [])
        check_choice("missing", self.missing, ("drop", "adjust", "raise"))
        check_choice("engine", self.engine, ENGINES)
        check_choice("target", self.target, ("exp", "obs"))
        if self.measure is not None:
            check_choice("measure", self.measure, MEASURES)
        if isinstance(self.horizon, timedelta | np.timedelta64):
            raise Message(
                "{horizon} must be a number, in the units of the times.",
                "Durations are counted in days, so for those pass {horizon=days}.",
            ).error(days=pd.Timedelta(self.horizon) / pd.Timedelta(days=1))
        is_time = isinstance(self.horizon, Real) and not isinstance(self.horizon, bool)
        if self.horizon is not None and not (is_time and 0 < self.horizon < math.inf):
            raise Message("{horizon} must be a positive time, not {value!r}.").error(
                value=self.horizon
            )
        if not isinstance(self.censoring, str) or not (
            self.censoring in CENSORING or "~" in self.censoring
        ):
            raise Message(
                '{censoring} must be "independent", "adjust" or a formula such as "~ age + stage", '
                "not {value!r}.{guess}"
            ).error(value=self.censoring, guess=suggestion(self.censoring, CENSORING))
        if not isinstance(self.by, str | None):
            kind = type(self.by).__name__
            raise Message("{by} must be the name of one column, not a {kind}.").error(kind=kind)
        if not isinstance(self.reweight, bool | np.bool_ | str | None) or self.reweight == "":
            raise Message(
                '{reweight} must be True or a formula such as "~ age + sex", not {value!r}.'
            ).error(value=self.reweight)
        # The user may go on to change what they passed.
        for keyword in "formula_obs", "treatment", *_BY_SOURCE:
            if isinstance(value := getattr(self, keyword), Mapping):
                object.__setattr__(self, keyword, {str(k): x for k, x in value.items()})
        for keyword in "family", "loss":
            if (value := getattr(self, keyword)) is not None:
                object.__setattr__(self, keyword, private_copy(value))

    @property
    def chosen_measure(self) -> Measure:
        return MEASURES[self.measure or "difference"]

    @property
    def has_prognostic(self) -> bool:
        return not (self.prognostic is None or self.prognostic is False)

    def options(self, has_arms: bool, sources: Collection[Published | None]) -> dict[str, str]:
        """Return the options in use, for `refuse_conflicts`. `sources` has None for each table."""
        plain = "treated", "control", "offset", "family", "loss", "horizon", "by"
        options = keywords_in_use(
            **{keyword: getattr(self, keyword) for keyword in plain},
            reweight=self.reweight or None,
            censoring=self.censoring != "independent" or None,
            prognostic=self.has_prognostic or None,
        )
        options |= choice("target", f'"{self.target}"') | choice("measure", repr(self.measure))
        if self.chosen_measure is not DIFFERENCE:
            options["a measure other than the difference"] = argument("measure", repr(self.measure))
        if self.setting("offset", None):
            options["an offset in the experiment"] = phrase("an {offset} in {data_exp}")
        results = [source for source in sources if source is not None]
        facts = {
            "y ~ 1": not has_arms,
            "Surv": self.chosen_measure.needs_times,
            "an outcome that is not Surv": not self.chosen_measure.needs_times,
            "a loss other than Ridge": isinstance(self.loss, Loss),
            "several sources": len(sources) > 1,
            "Published": bool(results),
            "Published alone": len(results) == len(sources),
            'Published(of="control")': any(result.of == "control" for result in results),
        }
        return options | {name: name for name, is_true in facts.items() if is_true}

    def setting(self, keyword: str, name: str | None) -> str | None:
        return setting_for(getattr(self, keyword), name)

    def key_notes(self, tables: Collection[str]) -> Iterator[Note]:
        """Yield a doubt for each key "exp" or "obs" that could be meant as a source's own name."""
        for keyword in _BY_SOURCE:
            if not isinstance(value := getattr(self, keyword), Mapping):
                continue
            # "obs" is clear if every other table has a key of its own.
            is_shared = any(name not in value or name == "exp" for name in tables)
            unclear = {"exp": any(value.values()), "obs": is_shared and value.get("obs")}
            for key in (x for x in tables if x in value and unclear.get(x)):
                yield Message(
                    "The key {key!r} of {keyword} stands for {meaning}, although a source has that "
                    "name.",
                    "Give that source another name.",
                ).doubt(
                    key=key,
                    keyword=argument(keyword),
                    meaning="the experiment" if key == "exp" else "every external table",
                )

    def extras(self, name: str | None) -> dict[str, str]:
        """Return the columns that hold that table's groups, weights and offset."""
        columns = {role: self.setting(role, name) for role in _ROLES}
        return {role: column for role, column in columns.items() if column is not None}

    def check_settings(self, tables: Collection[str]) -> None:
        """Refuse a keyword that `setting` cannot read, given the names of the sources with rows."""
        for keyword in "treatment", *_BY_SOURCE:
            value = getattr(self, keyword)
            keys = ["exp", "obs", *(tables if keyword in _BY_SOURCE else ())]
            entries = value if isinstance(value, Mapping) else {"exp": value}
            if all(key in keys and isinstance(x, str | None) for key, x in entries.items()):
                continue
            raise Message(
                "{keyword} must be {kind}, or one for each of {keys}, not {given}.{guess}"
            ).error(
                keyword=argument(keyword),
                kind="a condition" if keyword == "subset" else "a column name",
                keys=listing([key for key in keys if key != "data_obs"], most=12),
                given=repr(value)[:60] if entries is value else type(value).__name__,
                guess="".join(suggestion(key, keys) for key in entries if key not in keys),
            )
