"""What each command does, once its arguments are parsed."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict

from covrisk.averaging.front import load, model_text
from covrisk.cli.outputs import check_folder, csv_bytes, publish
from covrisk.data.reading.tables import read_table
from covrisk.errors import CovriskError, CovriskWarning
from covrisk.model.simulated import simulate_bank
from covrisk.parallel import Workers
from covrisk.report.page import capital_png, render
from covrisk.report.results import Results
from covrisk.uncertainty.bootstrap import bootstrap
from covrisk.workflow.config import Config
from covrisk.workflow.first import with_first_model
from covrisk.workflow.inputs import Files
from covrisk.workflow.pipeline import analyse
from covrisk.workflow.toml_file import GENERATED, read_config, to_toml, validate


class Reading(TypedDict):
    """The options of `read_table` that the command line has."""

    sheet: str | None
    decimal: str | None
    date_order: str | None
    encoding: str | None


def say(message: str) -> None:
    """Report progress, on stderr. A user's text cannot send the terminal control codes."""
    print("".join(c if c.isprintable() or c == "\n" else " " for c in message), file=sys.stderr)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Show each of our warnings once as it comes, and collect them for the report."""
    seen: list[str] = []

    def record(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, CovriskWarning) and str(message) not in seen:
            seen.append(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = record
        yield seen


def _write(
    config: Config,
    files: Files,
    results: Results,
    out: Path,
    seen: list[str],
    extra: dict[str, bytes],
) -> None:
    say("Writing the report")
    views = [view for step in config.steps() for view in step.views(results)]
    written = {f"{name}.csv": csv_bytes(table) for name, table in results.tables.items()} | extra
    written["capital.png"] = capital_png(results)
    written["model.json"] = model_text(results.fit).encode()
    written["report.html"] = render(results, views, seen).encode()
    publish(out, written, files.paths)
    say(f"Wrote {len(written)} files. Start with {out / 'report.html'}")


def _generated(config: Config, out: Path) -> dict[str, bytes]:
    """The TOML that a command made up, unless it would replace one of the user's own."""
    target = out / "model.toml"
    if target.is_file() and not target.read_bytes().startswith(GENERATED.encode()):
        raise CovriskError(
            f"{target} was not written by covrisk, and would be replaced. Choose another --out."
        )
    return {"model.toml": (GENERATED + to_toml(config)).encode()}


def demo(out: Path, seed: int, replicates: int, workers: Workers) -> None:
    """Simulate a bank, write its two files, and run the whole analysis on them."""
    check_folder(out)
    bank = simulate_bank(seed)
    config = validate(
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
        results = analyse(config, files, files.loss_data([]), workers, say)
        _write(config, files, results, out, seen, extra)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(path).resolve().as_posix()


def _moved(config: Config, folder: Path) -> Config:
    """The configuration with its paths as a TOML file in `folder` must give them."""
    content = config.model_dump()
    for table in (content["data"]["losses"], content["data"]["covariates"]):
        if table:
            table["path"] = _relative(table["path"], folder)
    return validate(content)


def fit(
    content: Mapping[str, object],
    threshold: float | None,
    kris: list[str] | None,
    out: Path,
    workers: Workers,
) -> None:
    """Choose a first model for the files in `content`, a configuration without one, and run it."""
    check_folder(out)
    start = validate(content)
    with recorded_warnings() as seen:
        files = Files(start.data, Path())
        data = files.loss_data(kris or [])
        config, choice = with_first_model(_moved(start, out), data, threshold, kris, say)
        generated = _generated(config, out)
        results = analyse(config, files, data, workers, say, choice)
        _write(config, files, results, out, seen, generated)


def run(path: Path, out: Path, workers: Workers) -> None:
    """Run a TOML file."""
    check_folder(out)
    config = read_config(path)
    with recorded_warnings() as seen:
        files = Files(config.data, path.parent, [path])
        results = analyse(config, files, files.loss_data(config.loss_columns()), workers, say)
        _write(config, files, results, out, seen, {})


def capital(
    path: Path,
    at: Path | None,
    reading: Reading,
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
