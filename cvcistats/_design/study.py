"""One experiment and a list of sources: all that the model keywords and the data decide."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvcistats._core.errors import Note
from cvcistats._core.rows import Array, Rows
from cvcistats._design.experiment import Experiment
from cvcistats._design.observational import TableSource
from cvcistats._design.published_source import PublishedSource
from cvcistats._design.spec import ModelSpec

Source = TableSource | PublishedSource


@dataclass(frozen=True, kw_only=True)
class Study:
    spec: ModelSpec
    exp: Experiment
    sources: list[Source]
    scores: Array | None = None  # (n, k) the experiment's prognostic scores
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def rows(self) -> Rows:
        """The experiment's rows, with any scores as the last columns of their design."""
        if self.scores is None:
            return self.exp.rows
        return beside_scores(self.exp.rows, self.scores - self.scores.mean(axis=0))

    @property
    def tables(self) -> list[TableSource]:
        return [source for source in self.sources if isinstance(source, TableSource)]

    @property
    def reported(self) -> int:
        """The place of the source whose coefficients a result has: the first table, if any."""
        return next((i for i, x in enumerate(self.sources) if isinstance(x, TableSource)), 0)

    @property
    def options(self) -> dict[str, str]:
        """The options in use, for `refuse_conflicts`."""
        results = [x.result if isinstance(x, PublishedSource) else None for x in self.sources]
        return self.spec.options(self.exp.has_arms, results)


def beside_scores(rows: Rows, scores: Array) -> Rows:
    contrast = np.pad(rows.contrast, ((0, 0), (0, scores.shape[1])))
    return replace(rows, design=np.hstack([rows.design, scores]), contrast=contrast)
