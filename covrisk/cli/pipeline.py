"""A configuration to result tables: one call for each analysis that it asks for."""

import io
from collections.abc import Callable

from covrisk.analysis.bootstrap import bootstrap
from covrisk.cli.config import Config
from covrisk.cli.inputs import model_of
from covrisk.cli.outputs import csv_bytes
from covrisk.data.loss_data import LossData
from covrisk.model.saving import to_json
from covrisk.parallel import Workers
from covrisk.report import plots


def run(
    config: Config, data: LossData, workers: Workers, say: Callable[[str], None]
) -> dict[str, bytes]:
    """The result files of a run, by name."""
    say("Fitting")
    fit, settings = model_of(config).fit(data), config.bootstrap
    say("Bootstrapping")
    boot = bootstrap(fit, seed=config.seed, **settings.given("confidence"), **vars(workers))
    tables = {
        "capital": boot.capital(config.capital.level, settings.confidence),
        "parameters": boot.parameters(settings.confidence),
    }
    tables["data_account"] = fit.account.table()
    picture = io.BytesIO()
    plots.capital(tables["capital"]).savefig(picture, dpi=130)
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    return files | {"capital.png": picture.getvalue(), "model.json": to_json(fit).encode()}
