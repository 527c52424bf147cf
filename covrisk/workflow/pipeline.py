"""A configuration to its results, by walking its steps."""

import platform
from collections.abc import Callable, Sequence
from importlib.metadata import version

import pandas as pd

import covrisk as cr
from covrisk.analysis.selection.thresholds import ThresholdChoice
from covrisk.errors import warn
from covrisk.parallel import Workers
from covrisk.report.results import Record, Results
from covrisk.workflow.config import Config
from covrisk.workflow.inputs import Files, severity_of
from covrisk.workflow.run import Run
from covrisk.workflow.step import Stage, Step
from covrisk.workflow.toml_file import to_toml

_REJECTED_AT = 0.01
_PACKAGES = ("covrisk", "numpy", "scipy", "pandas", "formulaic")


def analyse(
    config: Config,
    files: Files,
    data: cr.LossData,
    workers: Workers,
    say: Callable[[str], None],
    choice: ThresholdChoice | None = None,
) -> Results:
    """Run every step. `choice` is the threshold's evidence, if that has been worked out already."""
    frequency = cr.Frequency(**config.frequency.given())
    model = cr.LossModel(frequency, severity_of(config.severity), config.severity.body)
    steps = sorted(config.steps(), key=lambda step: step.turn)
    level = max(config.capital.level)
    run = Run(model, data, files, config.bootstrap, level, config.seed, workers, steps, choice)
    tables: dict[str, pd.DataFrame] = {}
    for stage in Stage:
        say(stage.value)
        for step in steps:
            if step.stage is stage:
                tables.update(step.tables(run))
    _warn_of_rejections(steps, tables)
    return Results(config.title, run.fit, tables, _record(config, run))


def _warn_of_rejections(steps: Sequence[Step], tables: dict[str, pd.DataFrame]) -> None:
    for step in steps:
        for name, column, message in step.rejections:
            if name in tables and tables[name][column][0] <= _REJECTED_AT:
                warn(f"{message} (p = {tables[name][column][0]:.2g})")


def _record(config: Config, run: Run) -> Record:
    return Record(
        to_toml(config),
        config.seed,
        {"Python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        run.files.hashes,
        repr(run.source).strip("<>") if isinstance(run.source, cr.Bootstrap) else "No bootstrap",
        run.confidence,
        config.portfolio.dependence,
        run.choice.reason if run.choice else "",
    )
