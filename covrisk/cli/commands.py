"""What each command does, once its arguments are parsed."""

import io
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from covrisk.analysis.defaults import first_model
from covrisk.analysis.selection.thresholds import recommend_threshold
from covrisk.cli import config as toml
from covrisk.cli import pipeline
from covrisk.cli.inputs import Files, per_loss_columns
from covrisk.cli.outputs import check_folder, csv_bytes, publish
from covrisk.cli.schema import Config
from covrisk.data.loss_data import LossData, loss_data_of, panel_of
from covrisk.data.reading.tables import read_table
from covrisk.errors import CovriskError, CovriskWarning
from covrisk.model.fit import fitted_of, load
from covrisk.model.saving import to_json
from covrisk.model.scope import CLOCK
from covrisk.model.simulated import simulate_bank
from covrisk.parallel import Workers
from covrisk.report import plots
from covrisk.report.formatting import pages
from covrisk.report.page import render
from covrisk.report.results import Results
from covrisk.tables.labels import fold
from covrisk.uncertainty.bootstrap import bootstrap


def say(message: str) -> None:
    """Report progress, on stderr. A user's text cannot send the terminal control codes."""
    print("".join(c if c.isprintable() or c == "\n" else " " for c in message), file=sys.stderr)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Show each of our warnings once as it comes, and collect them for the report."""
    seen: list[str] = []

    def record(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, CovriskWarning) and str(message) not in seen:
            seen.append(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = record
        yield seen


def _finish(run: pipeline.Run, out: Path, seen: list[str], extra: dict[str, bytes]) -> None:
    tables = run.tables()
    say("Writing the report")
    picture = io.BytesIO()
    plots.capital(pages(tables["capital"], "period", 60)[0]).savefig(picture, dpi=130)
    page = render(Results(run.config.title, run.fit, tables, seen, run.record()))
    results = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()} | extra
    results |= {
        "capital.png": picture.getvalue(),
        "model.json": to_json(fitted_of(run.fit)).encode(),
    }
    publish(out, results | {"report.html": page.encode()}, run.files.paths)
    say(f"Wrote {len(results) + 1} files. Start with {out / 'report.html'}")


def _generated(config: Config, out: Path) -> dict[str, bytes]:
    """The TOML that a command made up, unless it would replace one of the user's own."""
    target = out / "model.toml"
    if target.is_file() and not target.read_bytes().startswith(toml.GENERATED.encode()):
        raise CovriskError(
            f"{target} was not written by covrisk, and would be replaced. Choose another --out."
        )
    return {"model.toml": (toml.GENERATED + toml.to_toml(config)).encode()}


def demo(out: Path, seed: int, replicates: int, workers: Workers) -> None:
    """Simulate a bank, write its two files, and run the whole analysis on them."""
    check_folder(out)
    bank = simulate_bank(seed)
    config = toml.validate(
        {
            "title": "A simulated bank",
            "seed": seed,
            "data": {
                "losses": "losses.csv",
                "covariates": "kris.csv",
                "by": "line",
                "period": "quarter",
            },
            "frequency": {"formula": "line + downtime + turnover + audit_score + s(time)"},
            "severity": {
                "threshold": bank.threshold,
                "xi": "line",
                "nu": "line + downtime + turnover + audit_score + s(time)",
            },
            "bootstrap": {"replicates": replicates},
            "diagnostics": {"thresholds": True},
            "portfolio": {"allocation": "euler"},
            "sensitivity": {"shift": {"sd": -1}},
            "stress": [
                {"name": "A bad quarter", "shifts": {"downtime": {"sd": 1}, "turnover": {"sd": 1}}}
            ],
            "response": [{"kri": "turnover"}],
            "attribution": {"start": "2020Q4"},
            "backtest": {"start": "2023Q1"},
        }
    )
    inputs = {"losses.csv": csv_bytes(bank.losses), "kris.csv": csv_bytes(bank.kris)}
    generated = _generated(config, out)
    if not (out / "model.toml").is_file() and (
        taken := [name for name in inputs if (out / name).exists()]
    ):
        raise CovriskError(f"The demo would replace {out / taken[0]}. Choose another --out.")
    with tempfile.TemporaryDirectory() as scratch, recorded_warnings() as seen:
        files = Files(config.data, Path(scratch))
        publish(Path(scratch), inputs, [], whole_run=False)
        extra = inputs | generated | {"true_capital.csv": csv_bytes(bank.capital())}
        _finish(pipeline.Run(config, files, files.loss_data([]), workers, say), out, seen, extra)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(path).resolve().as_posix()


def _numeric_covariates(data: LossData) -> list[str]:
    """The covariates that vary as numbers, but for the calendar, exposure and row numbers."""
    own = {fold(name) for name in (*CLOCK, *data.by, data.exposure, "column 1")}
    numeric = [
        name
        for name, column in data.cells.items()
        if any(
            isinstance(v, int | float) and not isinstance(v, bool) and v == v
            for v in column.iloc[:200].tolist()
        )
    ]
    return [name for name in numeric if fold(name) not in own and data.cells[name].nunique() > 1]


def fit(
    content: dict[str, Any],
    threshold: float | None,
    kris: list[str] | None,
    out: Path,
    workers: Workers,
) -> None:
    """Choose a first model for the files in `content`, a configuration without one, and run it."""
    check_folder(out)
    start, choice = toml.validate(content), None
    with recorded_warnings() as seen:
        files = Files(start.data, Path())
        data = files.loss_data(kris or [])
        if kris is None and (kris := _numeric_covariates(data)):
            say(f"Modelling the KRIs {', '.join(kris)}. Choose others with --kri.")
        if threshold is None:
            say("Choosing a threshold")
            choice = recommend_threshold(data, seed=start.seed)
            say(choice.reason)
            threshold = choice.threshold
        model = first_model(loss_data_of(panel_of(data).spelt(kris or [])), threshold, kris or [])
        content["frequency"] = vars(model.frequency)
        content["severity"] = {"threshold": threshold, **model.severity.formulas}
        content["diagnostics"] = {"thresholds": True}
        content["sensitivity"] = {} if kris else None
        for table in (content["data"]["losses"], content["data"]["covariates"]):
            if table:
                table["path"] = _relative(table["path"], out)
        config = toml.validate(content)
        _finish(
            pipeline.Run(config, files, data, workers, say, choice),
            out,
            seen,
            _generated(config, out),
        )


def run(path: Path, out: Path, workers: Workers) -> None:
    """Run a TOML file."""
    check_folder(out)
    config = toml.read_config(path)
    with recorded_warnings() as seen:
        files = Files(config.data, path.parent, [path])
        data = files.loss_data(per_loss_columns(config))
        _finish(pipeline.Run(config, files, data, workers, say), out, seen, {})


def capital(
    path: Path,
    at: Path | None,
    reading: dict[str, Any],
    level: list[float],
    replicates: int,
    seed: int,
    out: Path | None,
    workers: Workers,
) -> None:
    """Score a saved model, to a file or to standard output."""
    with recorded_warnings():
        fit = load(path)
        for message in fit.warnings:
            say(f"Warning, from fitting: {message}")
        rows = None if at is None else read_table(at, text=fit.data.by, **reading)
        source = bootstrap(fit, replicates, seed, **vars(workers)) if replicates else fit
        table = source.capital(level, at=rows)
    if out is None:
        # As bytes, since the terminal's encoding may lack a label's letters.
        sys.stdout.buffer.write(csv_bytes(table))
        return
    target = out if out.suffix.lower() == ".csv" else out / "capital.csv"
    publish(target.parent, {target.name: csv_bytes(table)}, [path, at or path], whole_run=False)
    say(f"Wrote {target}")
