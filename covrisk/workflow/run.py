"""`Run`: what the steps of one run share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import covrisk as cr
from covrisk.analysis.selection.thresholds import ThresholdChoice
from covrisk.parallel import Workers
from covrisk.uncertainty.bootstrap import SourceLike
from covrisk.workflow import schema
from covrisk.workflow.inputs import Files

Wanted = TypeVar("Wanted")


@dataclass(frozen=True)
class Run:
    """The fit and its bootstrap are made once, when a step first needs them."""

    model: cr.LossModel
    data: cr.LossData
    files: Files
    bootstrap: schema.Bootstrap
    #: For the analyses that take only one level.
    level: float
    seed: int
    workers: Workers
    steps: Sequence[object]
    #: The threshold's evidence, if that has been worked out already.
    choice: ThresholdChoice | None = None

    @cached_property
    def fit(self) -> cr.LossFit:
        """The main fit."""
        return self.model.fit(self.data)

    @cached_property
    def source(self) -> SourceLike:
        """The bootstrap, or the fit itself if no replicates are asked for."""
        if not self.bootstrap.replicates:
            return self.fit
        options = self.bootstrap.given("confidence") | vars(self.workers)
        return cr.bootstrap(self.fit, seed=self.seed, **options)

    @property
    def confidence(self) -> float:
        """Of every interval."""
        return self.bootstrap.confidence

    @property
    def spread(self) -> dict[str, Any]:
        """The arguments of an analysis that refits many times."""
        return {
            "seed": self.seed,
            "n_jobs": self.workers.n_jobs,
            "scheduler": self.workers.scheduler,
        }

    def step(self, kind: type[Wanted]) -> Wanted | None:
        """The run's step of a kind, for a step that follows another's options."""
        return next((step for step in self.steps if isinstance(step, kind)), None)
