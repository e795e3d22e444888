import io
import os
import re

import numpy as np
import pandas as pd
import pytest

from helpers import FIXTURES, cli, finish, python
from jaxgde.runtime.disk_cache import trim

QUICK = ["--rules", 1, "--model", "ts"]


@pytest.mark.parametrize("options", [["--rules", 2], QUICK])
def test_fit_and_predict(tmp_path, options):
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(60, 2)), columns=["a", "b"])
    table.assign(y=3 * table.a - table.b).to_csv(tmp_path / "t.csv", index=False)
    output = cli(
        "fit",
        tmp_path / "t.csv",
        "--target",
        "y",
        "--out",
        tmp_path / "m.json",
        "--plots",
        tmp_path,
        *options,
    ).stdout
    assert (
        "linear regression" in output
        and "THEN y is about" in output
        and (tmp_path / "memberships.png").exists()
    )
    (tmp_path / "new.csv").write_text("B;other;A\n0,5;x;0,5\n?;x;0,1\n0,25;x;0,75\n")
    result = cli("predict", tmp_path / "m.json", tmp_path / "new.csv")
    predicted = pd.read_csv(io.StringIO(result.stdout))["prediction"]
    np.testing.assert_allclose(predicted[[0, 2]], [1, 2], atol=1e-3)
    assert predicted[1] == pytest.approx(0.3 - 0.5, abs=0.2)
    assert "line 3" in result.stderr


def test_forecast_continues_a_wave_across_a_gap(tmp_path):
    wave = np.sin(0.4 * np.arange(110))
    pd.DataFrame({"t": range(100), "v": np.where(np.arange(100) == 98, np.nan, wave[:100])}).to_csv(
        tmp_path / "s.csv", index=False
    )
    result = cli("forecast", tmp_path / "s.csv", "--lags", "1,2", "--steps", 10, *QUICK)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(result.stdout))["forecast"], wave[100:], atol=1e-3
    )
    assert "1 of 100 values are missing" in result.stderr and "naive" in result.stderr


def test_forecast_writes_dates_across_a_gap(tmp_path):
    dates = pd.date_range("2001-01-01", periods=66, freq="MS")
    values = np.exp(np.arange(66) / 50 + np.sin(dates.month) / 5)
    table = pd.DataFrame({"when": dates.strftime("%d.%m.%Y"), "v": values})[:60].drop(30)
    table[::-1].to_csv(tmp_path / "s.csv", index=False)
    result = cli("forecast", tmp_path / "s.csv", "--steps", 6, "--plots", tmp_path)
    frame = pd.read_csv(io.StringIO(result.stdout))
    assert list(frame) == ["step", "date", "forecast", "lower", "upper"]
    assert frame["date"].tolist() == list(dates[60:].strftime("%Y-%m-%d"))
    np.testing.assert_allclose(frame["forecast"], values[60:], rtol=0.01)
    assert "Season: 12" in result.stderr and (tmp_path / "forecast.png").exists()


def test_fit_names_categories_and_predict_gives_intervals(tmp_path):
    generator = np.random.default_rng(0)
    x, origin = generator.uniform(size=150), generator.choice(["asia", "europe", "usa"], 150)
    y = np.where(origin == "asia", 5 - 4 * x, 4 * x) + 0.1 * generator.normal(size=150)
    table = pd.DataFrame({"x": x, "origin": origin, "y": y})
    table.loc[table.index[origin == "usa"][:2], "origin"] = ["USA ", "usa."]
    table.to_csv(tmp_path / "t.csv", index=False)
    result = cli("fit", tmp_path / "t.csv", "--rules", 2, "--out", tmp_path / "m.json")
    slope = re.search(r"IF   origin is asia\n.*\n +(\S+) per 0.1 x", result.stdout)[1]
    assert float(slope) == pytest.approx(-0.4, abs=0.03)
    assert "'usa.' occurs only on line" in result.stderr and "USA" not in result.output
    written = cli("predict", tmp_path / "m.json", tmp_path / "t.csv", "--interval").stdout
    frame = pd.read_csv(io.StringIO(written))
    assert 0.85 < np.mean((frame["lower"] < y) & (y < frame["upper"])) < 0.99


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit {t} --target z", "There are: a, y"),
        ("fit {t} --rules mny", "Did you mean 'many'"),
        ("fit {t} --method hybird", "Did you mean 'hybrid'"),
        ("fit {t} --out {t}", "not an input"),
        ("forecast {t} --lags 1,x", "whole numbers"),
        ("forecast {t} --lags 50", "from 1 to 9"),
        ("predict {t} {t}", "not a jaxgde model"),
        ("study {t}", "not valid TOML"),
        ("reproduce thesis-30", "Did you mean 'thesis-d30'"),
        ("report {folder}", "holds no study"),
    ],
)
def test_a_mistake_gives_a_message_and_no_traceback(tmp_path, words, message):
    (tmp_path / "t.csv").write_text("a,y\n" + "".join(f"{k},{k * k}\n" for k in range(10)))
    assert (
        message
        in cli(
            *(word.format(t=tmp_path / "t.csv", folder=tmp_path) for word in words.split()), code=1
        ).stderr
    )


def test_list_and_report(tmp_path):
    assert all(name in cli("list").stdout for name in ("lshade", "rastrigin", "thesis-fuzzy"))
    assert cli("report", FIXTURES / "study-v1", "--out", tmp_path).stdout.strip() == str(
        tmp_path / "report.html"
    )


def test_help_does_not_load_jax():
    assert "Usage" in finish(
        python(
            "-c",
            "import sys; sys.modules['jax'] = None; from jaxgde.cli import main; main(['--help'])",
        )
    )


def test_the_cache_on_disk_keeps_the_newest_programs(tmp_path):
    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "jit_oldest-cache", "own-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {
        "jit_new-cache",
        "jit_old-cache",
        "own-cache",
    }
