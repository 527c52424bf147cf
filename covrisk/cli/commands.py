"""What each command does, once its arguments are parsed."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from covrisk.analysis.defaults import first_model
from covrisk.analysis.thresholds import recommend_threshold
from covrisk.cli import config as toml
from covrisk.cli import pipeline
from covrisk.cli.inputs import Files, model_of, per_loss_columns
from covrisk.cli.outputs import check_folder, csv_bytes, publish
from covrisk.data.loss_data import LossData
from covrisk.data.simulated import simulate_bank
from covrisk.errors import CovriskError, CovriskWarning
from covrisk.parallel import Workers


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


def _finish(
    config: toml.Config,
    files: Files,
    data: LossData,
    out: Path,
    workers: Workers,
    seen: list[str],
    extra: dict[str, bytes],
) -> None:
    results = pipeline.run(config, data, workers, say)
    publish(out, results | extra, files.paths)
    say(f"Wrote {len(results | extra)} files to {out}.")


def _generated(config: toml.Config, out: Path) -> dict[str, bytes]:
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
        _finish(config, files, files.loss_data([]), out, workers, seen, extra)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(path).resolve().as_posix()


def fit(content: dict[str, Any], threshold: float | None, out: Path, workers: Workers) -> None:
    """Choose a first model for the files in `content`, a configuration without one, and run it."""
    check_folder(out)
    start = toml.validate(content)
    with recorded_warnings() as seen:
        files = Files(start.data, Path())
        data = files.loss_data([])
        if threshold is None:
            say("Choosing a threshold")
            choice = recommend_threshold(data, seed=start.seed)
            say(choice.reason)
            threshold = choice.threshold
        model = first_model(data, threshold)
        content["frequency"] = vars(model.frequency)
        content["severity"] = {"threshold": threshold, **model.severity.formulas}
        for table in (content["data"]["losses"], content["data"]["covariates"]):
            if table:
                table["path"] = _relative(table["path"], out)
        config = toml.validate(content)
        _finish(config, files, data, out, workers, seen, _generated(config, out))


def run(path: Path, out: Path, workers: Workers) -> None:
    """Run a TOML file."""
    check_folder(out)
    config = toml.read_config(path)
    with recorded_warnings() as seen:
        files = Files(config.data, path.parent, [path])
        _finish(
            config,
            files,
            files.loss_data(per_loss_columns(model_of(config))),
            out,
            workers,
            seen,
            {},
        )
