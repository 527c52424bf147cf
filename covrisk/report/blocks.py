"""The pieces of a report: text, tables and figures, ready for the template."""

import base64
import io
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from covrisk.report.formatting import cell_text

_MOST_ROWS = 120
_AMOUNTS = {
    *(
        "var",
        "lower",
        "upper",
        "es",
        "se",
        "rce",
        "sum_of_var",
        "var_shifted",
        "var_without",
        "change",
    ),
    *("via_frequency", "via_severity", "allocated", "adjustment", "adjusted", "target", "charge"),
    *("loss_var", "recorded_loss_var", "annual_var", "typical", "worst", "threshold"),
    *("total", "total_lower", "total_upper", "mean", "sd", "min", "median", "max"),
}
_HEADINGS = {
    "var": "VaR",
    "es": "Expected shortfall",
    "se": "Standard error",
    "rce": "RCE",
    "kri": "KRI",
    "sum_of_var": "Sum of VaRs",
    "var_shifted": "VaR after",
    "var_without": "VaR without it",
    "loss_var": "VaR of a loss",
    "recorded_loss_var": "VaR of a recorded loss",
    "annual_var": "Annual VaR",
    "rate": "Tail losses a year",
    "p_value": "p",
    "p_adjusted": "Adjusted p",
    "pit_p_value": "Uniformity p",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "delta_aic": "AIC above best",
    "ks": "KS",
    "ks_p": "KS p",
    "ad": "AD",
    "ad_p": "AD p",
    "ad_upper": "Upper-tail AD",
    "ad_upper_p": "Upper-tail AD p",
    "xi": "ξ",
    **{name: name for name in ("n", "c", "df", "edf")},
}


@dataclass(frozen=True)
class Block:
    """A heading with any of text, a table, preformatted text and pictures (as data addresses)."""

    heading: str = ""
    text: str = ""
    columns: list[tuple[str, bool]] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    footnote: str = ""
    pictures: list[str] = field(default_factory=list)
    code: str = ""


def picture(figure: Figure) -> str:
    """A figure as an address that holds it. As an image, nothing in it can run."""
    drawn = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "covrisk"}):
        figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()


def table_block(
    heading: str,
    text: str,
    table: pd.DataFrame,
    file: str,
    *,
    labels: Collection[str] = (),
    amounts: Collection[str] = (),
    plain: Collection[str] = (),
) -> Block:
    """A table. `labels` are the user's columns; `amounts` and `plain` are, and are not, money."""
    shown = table.head(_MOST_ROWS)
    money = (_AMOUNTS | set(amounts)) - set(plain)
    texts: Mapping[str, list[str]] = {
        name: [str(v) if name in labels else cell_text(name, v, money) for v in column.tolist()]
        for name, column in shown.items()
    }
    columns = [
        (
            name
            if name in labels or name in amounts
            else _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " ")),
            name not in labels and any(type(v) in (int, float) for v in shown[name].tolist()),
        )
        for name in texts
    ]
    footnote = f"The first {len(shown)} of {len(table):,} rows; all are in {file}.csv." * (
        len(shown) < len(table)
    )
    return Block(
        heading, text, columns, [list(row) for row in zip(*texts.values(), strict=True)], footnote
    )
