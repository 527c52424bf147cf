import csv
import io
import os
import signal
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from covrisk.cli import outputs, schema
from covrisk.cli.config import read_config, to_toml, validate
from tests.support import command, real_data, yearly_losses

EVERYTHING = """
seed = 3
[data]
losses = "in/losses.csv"
covariates = { path = "in/kris.xlsx", sheet = "KRIs" }
by = "line"
period = "quarter"
[frequency]
formula = "line + downtime + time"
[severity]
family = "lognormal"
threshold = 50000
mu = "line + turnover"
[capital]
level = [0.99, 0.999]
at = "in/next.csv"
[bootstrap]
replicates = 39
[diagnostics]
replicates = 19
influence = 2
treatments = true
cross_check = true
[portfolio]
dependence = "t"
allocation = "shortfall"
scores = { "Retail Banking" = 1 }
scenarios = "in/scenarios.csv"
[sensitivity]
shifts = { turnover = { to = 1 } }
[[stress]]
name = "both"
shifts = { downtime = { by = 1 }, turnover = { sd = 1 } }
[[response]]
kri = "downtime"
values = [-1, 1]
[[reverse]]
kri = "turnover"
percent = 10
[attribution]
start = "2011Q1"
[screening]
kris = "audit_score"
lags = [0, 1]
[backtest]
start = "2015Q3"
[[alternative]]
name = "no trend"
frequency = { formula = "line + downtime" }
[df_search]
formula = "line + downtime"
dfs = [1, 2]
[unseen]
[rce]
c = 1.5
[basel]
gross_income = "in/income.csv"
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, bank = tmp_path_factory.mktemp("project"), cr.simulate_bank(1, years=5)
    files = folder / "in"
    files.mkdir()
    bank.losses.to_csv(files / "losses.csv", index=False)
    bank.kris.to_excel(files / "kris.xlsx", sheet_name="KRIs", index=False)
    (files / "next.csv").write_text(
        "Line;Period;downtime;turnover\nretail banking;Q1 2016;0,5;-1\n"
    )
    (files / "scenarios.csv").write_text(
        "line,typical,worst,frequency\nAgency Services,50000,4000000,2\n"
    )
    (files / "income.csv").write_text(
        "year,Retail Banking,Trading & Sales\n2013,100,50\n2014,100,50\n2015,100,50\n"
    )
    (folder / "model.toml").write_text(EVERYTHING)
    done = command("run", folder / "model.toml", "--out", folder / "out")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_toml_file_reaches_every_analysis(project):
    assert set(tomllib.loads(EVERYTHING)) == set(schema.Config.model_fields) - {"title"}
    tables = {path.stem: pd.read_csv(path) for path in (project / "out").glob("*.csv")}
    expected = (
        "capital capital_at parameters rce unseen sensitivity stress response reverse_stress "
        "attribution screening firm correlation firm_sensitivity allocation basel goodness_of_fit "
        "dispersion influence treatments cross_check backtest_scores df_search comparison "
        "data_account left_out"
    )
    assert all(len(tables[name]) for name in expected.split())
    boot = cr.bootstrap(cr.load(project / "out" / "model.json"), 39, seed=3)
    pd.testing.assert_frame_equal(tables["capital"], boot.capital([0.99, 0.999]))
    assert_allclose(tables["basel"]["charge"], [22.5, 21])
    assert tables["allocation"]["allocated"].sum() == pytest.approx(tables["firm"]["var"][0])


def test_a_configuration_survives_being_written(project):
    config = read_config(project / "model.toml")
    assert validate(tomllib.loads(to_toml(config))) == config


def test_scoring_a_saved_model(project):
    done = command("capital", project / "out" / "model.json", "--at", project / "in" / "next.csv")
    scored = pd.read_csv(io.StringIO(done.stdout))
    assert scored["var"][0] == pd.read_csv(project / "out" / "capital_at.csv")["var"][1]
    assert "outside the fitted range" in done.stderr


def test_printed_labels_do_not_depend_on_the_terminals_encoding(tmp_path, monkeypatch):
    data = cr.LossData(yearly_losses({"零售 Bänk": 100}), by="line")
    cr.LossModel(cr.Frequency(), cr.Severity("lognormal")).fit(data).save(tmp_path / "m.json")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    done = command("capital", tmp_path / "m.json")
    assert set(pd.read_csv(io.StringIO(done.stdout))["line"]) == {"零售 Bänk"}


def test_a_spreadsheet_becomes_a_report_and_its_toml_repeats_it(project, tmp_path):
    losses = pd.read_csv(project / "in" / "losses.csv", parse_dates=["date"]).assign(
        booked="03/04/2020"
    )
    losses.rename(columns={"line": "Business line"}).to_excel(tmp_path / "losses.xlsx", index=False)
    done = command(
        "fit",
        "losses.xlsx",
        "--by",
        "Business line",
        "--replicates",
        39,
        "--out",
        "a",
        cwd=tmp_path,
    )
    assert "lowest threshold" in done.stderr
    toml = tmp_path / "a" / "model.toml"
    toml.write_bytes(toml.read_bytes().replace(b"every_period = false", b"every_period = true"))
    assert command("run", toml, "--out", tmp_path / "b").returncode == 0
    last, every = (pd.read_csv(tmp_path / name / "firm.csv") for name in "ab")
    assert len(every) == pd.read_csv(tmp_path / "b" / "capital.csv")["period"].nunique() > 1
    assert every.iloc[-1].equals(last.iloc[0])
    assert b"In total" in contents(tmp_path / "b")["report.html"]
    assert contents(tmp_path / "a")["capital.csv"] == contents(tmp_path / "b")["capital.csv"]


def test_the_pipeline_incidents(tmp_path):
    options = "--amount cost_real --date date --by system --threshold 500000 --replicates 199"
    done = command("fit", real_data("pipelines/incidents.csv"), *options.split(), "--out", tmp_path)
    table = pd.read_csv(tmp_path / "capital.csv")
    assert table.groupby("system")["period"].nunique().tolist() == [36, 36]
    assert ((table["lower"] < table["var"]) & (table["var"] < table["upper"])).all()
    assert "1 of 8,129 rows, missing amount" in done.stderr
    assert "1,195 of 8,129 rows, zero amount" in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates = 39", "replicats = 39", r"\[bootstrap\].*nearest is 'replicates'"),
        ("[backtest]", "[backtst]", "nearest is 'backtest'"),
        ("threshold = ", "treshold = ", "nearest is 'threshold'"),
        ("{ by = 1 }", "{ buy = 1 }", "nearest is 'by'"),
        ("losses = ", "loses = ", "nearest is 'losses'"),
        ('kri = "downtime"', "", "response.kri is missing"),
        ("replicates = 39", "replicates = 100000000", "bootstrap.replicates"),
        ("0.999]", "99.9]", "capital.level"),
        ("[rce]", "[rce", "not valid TOML.*line"),
    ],
)
def test_mistakes_in_the_file_are_named(old, new, message, tmp_path):
    (tmp_path / "model.toml").write_text(EVERYTHING.replace(old, new))
    with pytest.raises(cr.CovriskError, match=message):
        read_config(tmp_path / "model.toml")


def test_a_failed_run_says_why_and_leaves_earlier_results(project):
    before = contents(project / "out")
    (project / "bad.toml").write_text(EVERYTHING.replace('kri = "turnover"', 'kri = "turnovr"'))
    done = command("run", project / "bad.toml", "--out", project / "out")
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Error: Unknown KRI 'turnovr'")
    assert "Traceback" not in done.stderr
    assert contents(project / "out") == before


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_earlier_results(project, interruption):
    before = contents(project / "out")
    line = [
        sys.executable,
        "-m",
        "covrisk",
        "run",
        project / "model.toml",
        "--out",
        project / "out",
    ]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("KRIs"))
        process.send_signal(interruption)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert contents(project / "out") == before


def test_publishing_is_all_or_nothing(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").write_text("kept")
    outputs.publish(tmp_path, {"a.csv": b"1", "stale.csv": b"1"}, [])
    before, replace = contents(tmp_path), type(tmp_path).replace

    def locked(source, target):
        if source.parent.name == "new" and source.name == "b.csv":
            raise PermissionError
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", locked)
        with pytest.raises(PermissionError):
            outputs.publish(tmp_path, {"a.csv": b"2", "b.csv": b"2"}, [])
    assert contents(tmp_path) == before
    with pytest.raises(cr.CovriskError, match="would replace"):
        outputs.publish(tmp_path, {"a.csv": b"2"}, [tmp_path / "a.csv"])
    outputs.publish(tmp_path, {"a.csv": b"2"}, [])
    assert {name for name in contents(tmp_path) if name[0] != "."} == {"a.csv", "mine.txt"}


def test_labels_cannot_become_spreadsheet_formulas():
    table = pd.DataFrame({"=h": ["=1+1", " @x", "-a", "ok", "a;=1"], "n": -1.5})
    text = outputs.csv_bytes(table).decode()
    rows = list(csv.reader(io.StringIO(text)))
    assert [row[0] for row in rows] == ["'=h", "'=1+1", "' @x", "'-a", "ok", "a;=1"]
    assert '"a;=1",-1.5' in text


def test_help_loads_no_numerical_library():
    script = "import sys, covrisk.cli.main; print({'numpy', 'pandas'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        == "set()\n"
    )
