"""Dates as files have them. Each series rises by 1 a step, so its order and its forecast are known."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

from helpers import cli
from jaxgde import fuzzy
from jaxgde.data import read_table
from jaxgde.data.axis import Wanted
from jaxgde.data.calendar import evenly_spaced
from jaxgde.data.timeline import all_series

MONTHS = pd.date_range("1997-03-01", periods=43, freq="MS")
QUARTERS = pd.date_range("1997-04-01", periods=43, freq="QS")
DAYS = pd.date_range("2021-02-25", periods=43)
YEARS = pd.date_range("1960", periods=43, freq="YS")


def written(form):
    return lambda dates: {"when": [form.format(each, q=each.quarter) for each in dates]}


def serials(name):
    return lambda dates: {name: (dates - pd.Timestamp("1899-12-30")).days}


SPELLINGS = {
    "2011Q4": (QUARTERS, written("{:%Y}Q{q}")),
    "2011 Q4": (QUARTERS, written("{:%Y} Q{q}")),
    "Q4 2011": (QUARTERS, written("Q{q} {:%Y}")),
    "4Q11": (QUARTERS, written("{q}Q{:%y}")),
    "200812": (MONTHS, written("{:%Y%m}")),
    "2008M12": (MONTHS, written("{:%YM%m}")),
    "2008.12": (MONTHS, written("{:%Y.%m}")),
    "12/2008": (MONTHS, written("{:%m/%Y}")),
    "Jan-05": (MONTHS, written("{:%b-%y}")),
    "Jan-65": (pd.date_range("1967", periods=43, freq="MS"), written("{:%b-%y}")),
    "2005 January": (MONTHS, written("{:%Y %B}")),
    "1/3/97": (MONTHS, written("{:%d/%m/%y}")),
    "3/1/1997": (MONTHS, written("{:%m/%d/%Y}")),
    "20210225": (DAYS, written("{:%Y%m%d}")),
    "25.02.2021": (DAYS, written("{:%d.%m.%Y}")),
    "2021-W05": (pd.date_range("2020-11-02", periods=43, freq="7D"), written("{:%G-W%V}")),
    "Excel's days": (DAYS, serials("Date")),
    "Excel's months, unnamed": (MONTHS, serials("Zeit")),
    "Unix time": (DAYS, lambda dates: {"timestamp": dates.as_unit("s").asi8}),
    "1997.25": (QUARTERS, lambda dates: {"time": dates.year + (dates.quarter - 1) / 4}),
    "years": (YEARS, lambda dates: {"Jahr": dates.year}),
    "year and month": (MONTHS, lambda dates: {"Year": dates.year, "Month": dates.month}),
    "month's name and year": (MONTHS, lambda d: {"month": d.strftime("%b"), "year": d.year}),
    "year and quarter": (QUARTERS, lambda d: {"year": d.year, "qtr": [f"Q{q}" for q in d.quarter]}),
    "year, month and day": (DAYS, lambda d: {"year": d.year, "month": d.month, "day": d.day}),
    "date and time": (
        pd.date_range("2021-02-25", periods=43, freq="6h"),
        lambda dates: {"date": dates.strftime("%Y-%m-%d"), "time": dates.strftime("%H:%M")},
    ),
}
HOURS = pd.date_range("2021-03-01", periods=2000, freq="h")
CALENDARS = {
    "Monday to Saturday": (DAYS[DAYS.day_of_week < 6], 6),
    "Sunday to Thursday": (DAYS[~DAYS.day_of_week.isin([4, 5])], 5),
    "9:00 to 17:00": (HOURS[HOURS.hour.isin(range(9, 18))][:75], 9),
    "9:00 to 17:00 on weekdays": (pd.date_range("2021-03-01 9:00", periods=123, freq="bh"), 8),
    "three uneven times a day": (HOURS[HOURS.hour.isin([8, 12, 19])][:40], 3),
    "business month ends": (pd.date_range("2018", periods=43, freq="BME"), 12),
    "business quarter starts": (pd.date_range("2010", periods=43, freq="BQS"), 4),
    "the 30th": (
        pd.DatetimeIndex([pd.Timestamp("2019-01-30") + pd.DateOffset(months=k) for k in range(40)]),
        12,
    ),
    "first Fridays": (pd.date_range("2018", periods=43, freq="WOM-1FRI"), 12),
    "twice a month": (pd.date_range("2018", periods=43, freq="SME"), 24),
    "days in Tokyo": (pd.date_range("2021-03-01", periods=43, tz="+09:00"), 7),
    "days across summer time": (pd.date_range("2021-03-01", periods=43, tz="Europe/Berlin"), 7),
    "hours across winter time": (pd.date_range("2021-10-29", None, 99, "h", "Europe/Berlin"), 24),
}


def saved(tmp_path, columns):
    pd.DataFrame(columns).to_csv(path := tmp_path / "series.csv", index=False)
    return path


def continued(path, count=3):
    """Return a file's series, the dates that follow it, its season and the notes."""
    (series,) = all_series(read_table(path), Wanted(), notes := []).values()
    spaced, calendar, _ = evenly_spaced(series, None, notes)
    return spaced, calendar.after(count), calendar.season, " ".join(notes)


def forecast(path, *options, code=0):
    result = cli("forecast", path, "--steps", 3, *options, code=code)
    return pd.read_csv(io.StringIO(result.stdout)) if result.stdout else None, result.stderr


@pytest.mark.parametrize("name", SPELLINGS)
def test_dates_are_read_newest_first(name, tmp_path):
    dates, spelt = SPELLINGS[name]
    columns = spelt(dates[39::-1]) | {"sales": np.arange(40.5)[39::-1] + 0.5}
    spaced, future, _, notes = continued(saved(tmp_path, columns))
    assert list(spaced) == list(np.arange(40) + 0.5) and "runs backwards" in notes
    assert list(spaced.index) + list(future) == list(dates)


@pytest.mark.parametrize("name", CALENDARS)
def test_forecasts_keep_the_calendar_across_a_gap(name, tmp_path):
    dates, season = CALENDARS[name]
    given = pd.Series(np.arange(len(dates) - 6.0), dates[:-6]).drop(dates[17])
    columns = {"when": [each.isoformat() for each in given.index], "sales": given.to_numpy()}
    spaced, future, found, notes = continued(saved(tmp_path, columns), 6)
    assert list(future.tz_localize(None)) == list(dates[-6:].tz_localize(None)) and found == season
    assert list(np.flatnonzero(spaced.isna())) == [17] and "1 times are missing" in notes
    assert list(evenly_spaced(given, None, [])[1].after(6)) == list(dates[-6:])


def test_a_quarterly_file_with_the_newest_row_first_is_continued_in_quarters(tmp_path):
    names = pd.period_range("2002Q1", "2011Q4", freq="Q").astype(str)
    frame, _ = forecast(saved(tmp_path, {"q": names[::-1], "v": np.arange(140.0, 100, -1)}))
    np.testing.assert_allclose(frame["forecast"], [141, 142, 143])
    assert (
        list(frame["period"]) == ["2012Q1", "2012Q2", "2012Q3"] and frame["date"][1] == "2012-04-01"
    )


def test_daily_readings_at_varying_times_are_daily():
    times = DAYS[:30] + pd.to_timedelta(np.random.default_rng(0).integers(3000, size=30), "s")
    spaced, calendar, _ = evenly_spaced(pd.Series(1.0, times.delete(9)), None, [])
    assert len(spaced) == 30 and list(calendar.after(2).normalize()) == list(DAYS[30:32])


def test_local_dates_keep_their_offset(tmp_path):
    columns = {"day": DAYS[:40].strftime("%Y-%m-%dT00:00:00+09:00"), "v": np.arange(40.0)}
    assert forecast(saved(tmp_path, columns))[0]["date"][0] == "2021-04-06 00:00:00+09:00"


def test_no_order_is_assumed_in_silence(tmp_path):
    path = saved(tmp_path, {"label": [f"k{k}x" for k in range(20)], "v": np.arange(40.0, 20, -1)})
    assert "first row is taken as the oldest" in forecast(path)[1]
    np.testing.assert_allclose(forecast(path, "--newest-first")[0]["forecast"], [41, 42, 43])
    path = saved(tmp_path, {"v": np.arange(40.0, 20, -1), "n": range(20, 0, -1)})
    np.testing.assert_allclose(forecast(path, "--date", "n")[0]["forecast"], [41, 42, 43])
    assert "oldest" in fuzzy.forecast(np.arange(9.0)).notes[0]
    by_text = pd.Series(np.arange(9.0), MONTHS[:9].strftime("%Y-%m"))[::-1]
    assert fuzzy.forecast(by_text, 1).frame["forecast"][0] == pytest.approx(9)


def test_a_month_and_a_day_give_the_order_without_a_year(tmp_path):
    columns = {
        "v": np.arange(40.5, 0, -1)[1:],
        "Month": DAYS[39::-1].month,
        "Day": DAYS[39::-1].day,
    }
    (series,) = all_series(read_table(saved(tmp_path, columns)), Wanted(), []).values()
    assert list(series) == list(np.arange(40) + 0.5)


def test_a_first_row_with_a_stray_word_is_no_header(tmp_path):
    path = saved(tmp_path, {"when": DAYS[:9], "v": ["about 1", *range(8)]})
    assert "line 2, column 'v': 'about 1'" in forecast(path, code=1)[1]


def test_a_long_table_needs_by_and_the_advice_works(tmp_path):
    stores = np.tile(["=north", "south"], 30)
    sales = np.repeat(np.arange(30.0), 2) + 100 * (stores == "south")
    path = saved(tmp_path, {"date": MONTHS[:30].repeat(2), "store name": stores, "sales": sales})
    advice = forecast(path, code=1)[1].partition("add ")[2].splitlines()[0]
    frame, _ = forecast(path, *shlex.split(advice), "--plots", tmp_path)
    assert list(frame["store name"]) == ["'=north"] * 3 + ["south"] * 3
    np.testing.assert_allclose(frame["forecast"], [30, 31, 32, 130, 131, 132])
    assert len(list(tmp_path.glob("*/forecast.png"))) == 2
    path.write_text(path.read_text() + "1997-03-01,new,5\n")
    frame, message = forecast(path, "--by", "store name", code=1)
    assert len(frame) == 6 and "store name new: The series has only 1 values" in message


@pytest.mark.parametrize("names", [MONTHS[10:22].strftime("%b"), range(1, 13)])
@pytest.mark.parametrize("turned", [False, True])
def test_a_table_of_years_by_months_is_one_series(names, turned, tmp_path):
    cells = np.where(np.arange(48) < 41, np.arange(48) + 0.5, np.nan).reshape(4, 12)
    table = pd.DataFrame(cells, range(2001, 2005), list(names))[::-1]
    table = table.sort_index().T.rename_axis("Month") if turned else table.rename_axis("Year")
    table.to_csv(tmp_path / "t.csv")
    spaced, future, season, _ = continued(tmp_path / "t.csv")
    assert list(spaced) == list(np.arange(41) + 0.5) and season == 12
    assert future[0] == pd.Timestamp("2004-06-01")
