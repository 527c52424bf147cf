"""The `covrisk` command. The library is imported inside each command, so that --help is quick."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from covrisk import __version__
from covrisk.errors import CovriskError

if TYPE_CHECKING:
    from covrisk.parallel import Workers

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path, Option(help="Folder for the results.", metavar="DIR")]
Seed = Annotated[int, Option(help="Seed of everything random.")]
Replicates = Annotated[int, Option(help="Draws or bootstrap refits; 0 for no intervals.")]
Jobs = Annotated[int, Option(help="Processes to use; -1 for every core.")]
Scheduler = Annotated[
    str | None, Option(help="Address of a Dask scheduler to run on.", metavar="ADDRESS")
]
Sheet = Annotated[str | None, Option(help="Sheet of the workbook.")]
Decimal = Annotated[str | None, Option(help="Decimal mark, . or , if the file does not show it.")]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, if the file does not show it.")]
Encoding = Annotated[str | None, Option(help="Code page, such as cp1250.")]


def _workers(jobs: int, scheduler: str | None) -> "Workers":
    from covrisk.parallel import Workers

    return Workers(jobs, scheduler, progress=None)


def _amount_or_column(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _show_version(asked: bool) -> None:
    if asked:
        print(f"covrisk {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Operational-risk capital from losses that depend on business line, time and KRIs."""


@app.command()
def demo(
    out: Out = Path("covrisk-demo"),
    seed: Seed = 1,
    replicates: Replicates = 399,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Analyse a simulated bank from start to finish."""
    from covrisk.cli import commands

    commands.demo(out, seed, replicates, _workers(jobs, scheduler))


@app.command()
def fit(
    losses: Annotated[Path, Argument(help="CSV, TSV, Excel or Parquet file, one row a loss.")],
    out: Out,
    amount: Annotated[str, Option(help="Column of amounts.")] = "loss",
    date: Annotated[str, Option(help="Column of dates, years or quarters.")] = "date",
    by: Annotated[list[str] | None, Option(help="Column of units; may be repeated.")] = None,
    period: Annotated[str, Option(help="year, quarter or month.")] = "year",
    collection_threshold: Annotated[
        str | None,
        Option(
            help="The amount, or a column of amounts, below which losses were not recorded. "
            "The default model otherwise takes it from the smallest loss.",
            metavar="AMOUNT",
        ),
    ] = None,
    largest_loss: Annotated[
        float | None, Option(help="The largest that one loss could be; it bounds the tail.")
    ] = None,
    no_trend: Annotated[
        bool, Option("--no-trend", help="Let neither the rate nor the size drift over time.")
    ] = False,
    family: Annotated[
        str | None,
        Option(help="Fit one family, such as gpd or lognormal, in place of the default model."),
    ] = None,
    threshold: Annotated[
        float | None,
        Option(
            help="A modelling threshold: fit a GPD, or the --family, above it in place of the "
            "default model. --family gpd alone takes a recommended one."
        ),
    ] = None,
    covariates: Annotated[
        Path | None, Option(help="File of KRIs, one row a unit and period.")
    ] = None,
    kri: Annotated[
        list[str] | None,
        Option(help="A KRI to model; may be repeated. Default: every numeric one."),
    ] = None,
    exposure: Annotated[str | None, Option(help="Column of exposure in the covariates.")] = None,
    start: Annotated[str | None, Option(help="First day or period observed.")] = None,
    end: Annotated[str | None, Option(help="Last day or period observed.")] = None,
    fill: Annotated[
        str | None, Option(help="previous, interpolate or mean, for missing KRIs.")
    ] = None,
    doubled: Annotated[
        str | None, Option(help="first, last or mean, for KRIs given twice.")
    ] = None,
    level: Annotated[float, Option(help="Level of the VaR.")] = 0.999,
    sheet: Sheet = None,
    covariates_sheet: Annotated[str | None, Option(help="Sheet of the covariates.")] = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
    seed: Seed = 1,
    replicates: Replicates = 1000,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Fit the default model to a file of losses, and write the TOML that repeats it."""
    from covrisk.cli import commands

    data = {
        "losses": {"path": str(losses), "sheet": sheet},
        "covariates": covariates and {"path": str(covariates), "sheet": covariates_sheet},
        **{"amount": amount, "date": date, "by": by or [], "period": period, "exposure": exposure},
        **{"start": start, "end": end, "fill": fill, "doubled": doubled},
        **{"decimal": decimal, "date_order": date_order, "encoding": encoding},
    }
    content = {
        "seed": seed,
        "data": data,
        "auto": {
            "kris": kri or None,
            "collection_threshold": _amount_or_column(collection_threshold),
            "largest_loss": largest_loss,
            "trend": not no_trend,
        },
        "capital": {"level": level},
        "bootstrap": {"replicates": replicates},
    }
    commands.fit(content, family, threshold, out, _workers(jobs, scheduler))


@app.command()
def run(
    model: Annotated[Path, Argument(help="TOML file; its paths are relative to it.")],
    out: Out,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Run the analyses that a TOML file describes."""
    from covrisk.cli import commands

    commands.run(model, out, _workers(jobs, scheduler))


@app.command()
def capital(
    model: Annotated[Path, Argument(help="A saved model.json.")],
    at: Annotated[
        Path | None,
        Option(help="Rows to score: units, a period and the KRIs. Default: the fitted cells."),
    ] = None,
    level: Annotated[
        list[float] | None, Option(help="Level of the VaR; may be repeated. Default: 0.999.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A folder or .csv file. Default: standard output.")
    ] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
    replicates: Annotated[
        int, Option(help="New draws or refits. With 0, only a saved default model has intervals.")
    ] = 0,
    seed: Seed = 1,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Score a saved model."""
    from covrisk.cli import commands

    reading = commands.Reading(
        sheet=sheet, decimal=decimal, date_order=date_order, encoding=encoding
    )
    commands.capital(
        model, at, reading, level or [0.999], replicates, seed, out, _workers(jobs, scheduler)
    )


def main() -> None:
    """Run the command line. Any failure is a short message and a non-zero exit."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="covrisk")
    except Exception as error:
        if os.environ.get("COVRISK_TRACEBACK"):
            raise
        if isinstance(error, CovriskError):
            message = str(error)
        elif isinstance(error, OSError):
            message = f"{error.filename or 'A file'}: {error.strerror or error}."
        else:
            message = f"Unexpected {error!r:.300}. Set COVRISK_TRACEBACK=1 to see where."
        sys.exit("Error: " + "".join(c if c.isprintable() or c == "\n" else " " for c in message))
