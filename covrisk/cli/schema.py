"""The keys of the TOML file, and their types."""

import datetime as dt
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from covrisk import limits

_listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[str], _listed]
Probability = Annotated[float, Field(gt=0, lt=1)]
Replicates = Annotated[int, Field(ge=0, le=limits.REPLICATES)]
Period = int | str | dt.date


class Section(BaseModel):
    """A table of the file. A key that it does not list is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self, *but: str) -> dict[str, Any]:
        """The keys that have a value, as keyword arguments."""
        return {key: value for key, value in self if value is not None and key not in but}


class File(Section):
    """A table to read, with the options of `read_table`. A bare path stands for one with none."""

    path: str
    sheet: str | int | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None


Table = Annotated[
    File, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)
]


class Data(Section):
    """The arguments of `LossData`. `decimal`, `date_order` and `encoding` serve every file."""

    losses: Table
    amount: str = "loss"
    date: str = "date"
    by: Names = []
    period: str = "year"
    covariates: Table | None = None
    exposure: str | None = None
    start: Period | None = None
    end: Period | None = None
    fill: str | None = None
    doubled: str | None = None
    external: Table | None = None
    external_threshold: float | str | None = None
    inflation: Table | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: str | None = None


class Frequency(Section):
    """The arguments of `Frequency`."""

    formula: str = "1"
    family: str = "poisson"


class Quantile(Section):
    """A threshold at a quantile."""

    quantile: Probability
    by: Names = []


class Severity(Section):
    """The arguments of `Severity`. Any other key is a parameter's formula."""

    model_config = ConfigDict(extra="allow")
    family: str = "gpd"
    threshold: float | str | Quantile | None = None
    treatment: str | None = None
    links: dict[str, str] | None = None
    body: bool = True


class Capital(Section):
    """The arguments of `capital`. `at` is a table of other rows to evaluate."""

    level: Annotated[list[Probability], _listed, Field(min_length=1)] = [0.999]
    method: str = "fft"
    ground_up: bool = False
    at: Table | None = None


class Bootstrap(Section):
    """The arguments of `bootstrap`. No replicates means no intervals."""

    replicates: Replicates = 1000
    confidence: Probability = 0.95
    scheme: str = "post-blackened"
    interval: str = "studentised"
    strata: Names | None = None
    reselect: bool = True


class Diagnostics(Section):
    """Checks of the fit. No replicates means no tests; `influence` is a number of losses."""

    replicates: Replicates = 199
    influence: Annotated[int, Field(ge=0)] = 10
    thresholds: bool = False
    treatments: bool = False
    cross_check: bool = False


class Unseen(Section):
    """The arguments of `unseen_losses`."""

    low: float = 0.0
    high: float | None = None


class Alternative(Section):
    """A model to compare with the main one. A half that is not given is the main one's."""

    name: str
    frequency: Frequency | None = None
    severity: Severity | None = None


class DfSearch(Section):
    """The arguments of `search_df`. `formula` is the parameter's, without the variable."""

    formula: str
    variable: str = "time"
    parameter: str | None = None
    dfs: list[int] = list(range(9))


class Shift(Section):
    """The arguments of `Shift`."""

    sd: float | None = None
    by: float | None = None
    percent: float | None = None
    to: float | str | bool | None = None


class Sensitivity(Section):
    """The arguments of `sensitivity`. `shifts` gives some KRIs a shift of their own."""

    kris: Names | None = None
    shift: Shift = Shift(sd=1)
    shifts: dict[str, Shift] = {}
    period: Period | None = None
    material: float | None = None
    material_share: float = 0.05


class Stress(Section):
    """The arguments of `stress`."""

    name: str
    shifts: dict[str, Shift]
    period: Period | None = None


class Response(Section):
    """The arguments of `response_curve`."""

    kri: str
    values: Annotated[list[float], Field(min_length=1)] | None = None
    period: Period | None = None


class Reverse(Section):
    """The arguments of `reverse_stress`."""

    kri: str
    target: float | dict[str, float] | None = None
    percent: float | None = None
    period: Period | None = None


class Attribution(Section):
    """The arguments of `attribution`."""

    start: Period
    end: Period | None = None


class Screening(Section):
    """The arguments of `screen_kris`."""

    kris: Names
    lags: list[int] = [0]
    fdr: Probability = 0.05
    parameter: str | None = None
    smooth: bool = False


class Backtest(Section):
    """The arguments of `backtest`."""

    start: Period | None = None
    covariates: str = "last"


class Rce(Section):
    """The arguments of `reduced_bias`."""

    c: float | None = None
    replicates: Replicates = 300
    period: Period | None = None


class Portfolio(Section):
    """The arguments of `Firm`, `Copula` and `Firm.allocate`, and where scenarios come from."""

    dependence: Literal["independent", "sum", "gaussian", "t"] = "independent"
    correlation: float | list[list[float]] | None = None
    df: float | None = None
    on: str | None = None
    every_period: bool = False
    allocation: Literal["shortfall", "euler", "var"] | None = None
    scores: dict[str, float] | None = None
    per_point: float | None = None
    cap: float | None = None
    scenarios: Table | None = None
    pivot_below: int | None = None


class Basel(Section):
    """A table of gross income: a `year` column, and one for each business line or for the total."""

    gross_income: Table


class Config(Section):
    """A whole run. An analysis that has no default runs if its table is there."""

    title: str = "Operational-risk capital"
    seed: Annotated[int, Field(ge=0)] = 1
    data: Data
    frequency: Frequency = Frequency()
    severity: Severity = Severity()
    capital: Capital = Capital()
    bootstrap: Bootstrap = Bootstrap()
    diagnostics: Diagnostics = Diagnostics()
    portfolio: Portfolio = Portfolio()
    sensitivity: Sensitivity | None = None
    stress: list[Stress] = []
    response: list[Response] = []
    reverse: list[Reverse] = []
    attribution: Attribution | None = None
    screening: Screening | None = None
    backtest: Backtest | None = None
    alternative: list[Alternative] = []
    df_search: DfSearch | None = None
    unseen: Unseen | None = None
    rce: Rce | None = None
    basel: Basel | None = None
