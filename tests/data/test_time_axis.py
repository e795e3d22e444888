"""The one rule for the time. Each series rises by 1 a step, so its forecast is known."""

import io
import re
import shlex
import time
import unicodedata

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from jaxgde import fuzzy
from jaxgde.cli import main
from jaxgde.data import read_table
from jaxgde.data.axis import Wanted
from jaxgde.data.timeline import all_series

MONTHS = pd.date_range("1998-03-01", periods=40, freq="MS")
DAYS = pd.date_range("2021-02-25", periods=40)
HOURS = pd.date_range("2021-03-01 01:00", periods=72, freq="h")


@pytest.fixture
def forecast(tmp_path):
    """Run the command on some columns or text. Return the frame, or None, and the messages."""

    def run(table, *flags):
        text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
        (tmp_path / "t.csv").write_text(text)
        words = ["forecast", str(tmp_path / "t.csv"), "--steps", "2", *flags]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        frame = pd.read_csv(io.StringIO(result.stdout)) if result.exit_code == 0 else None
        return frame, result.stderr

    return run


def advice(message):
    return [
        shlex.split(flags) for flags in re.findall(r"^To read .*, add (.*)$", message, re.MULTILINE)
    ]


def rising(count):
    return 100.0 + np.arange(count)


def goes_on(frame, count, date=None):
    assert frame["forecast"].tolist() == pytest.approx([100 + count, 101 + count])
    assert date is None or pd.Timestamp(frame["date"][0]) == pd.Timestamp(date)


@pytest.mark.parametrize("flags", [[], ["--date", "week"]])
def test_weeks_that_run_backwards_under_by(forecast, flags):
    weeks = np.tile(np.arange(40, 0, -1), 2)
    table = {"store": np.repeat(["a", "b"], 40), "week": weeks, "sales": 99 + weeks}
    assert advice(forecast(table, *flags)[1])[0] == ["--by", "store"]
    frame, said = forecast(table, "--by", "store", *flags)
    assert frame["forecast"].tolist() == pytest.approx([140, 141] * 2) and "backwards" in said


@pytest.mark.parametrize(("first", "last", "mark"), [(2000, 2023, "/"), (2001, 2011, "-")])
def test_years_that_span_two_are_no_months(forecast, first, last, mark):
    years = [f"{year}{mark}{(year + 1) % 100:02}" for year in range(first, last + 1)]
    frame, said = forecast({"season": years, "v": rising(len(years))})
    goes_on(frame, len(years), f"{last + 1}-01-01")
    assert f"Time: 'season', yearly, from {first} to {last}; {len(years)} rows, 0 gaps." in said


@pytest.mark.parametrize("flags", [[], ["--date", "date"]])
def test_a_duration_beside_the_date_is_no_time_of_day(forecast, flags):
    laps = [f"{20 + k % 7}:{k * 7 % 60:02}" for k in range(40)]
    goes_on(forecast({"date": DAYS, "time": laps, "v": rising(40)}, *flags)[0], 40, "2021-04-06")


@pytest.mark.parametrize("form", ["{0} {1:02}:00", "{0},{1:02}:00", "{0},{1}", "{0},{1:02}.00.00"])
def test_hours_up_to_24_are_one_series(forecast, form):
    before = HOURS - pd.Timedelta(hours=1)
    rows = [
        f"{form.format(t.date(), t.hour + 1)},{v}" for t, v in zip(before, rising(72), strict=True)
    ]
    frame, said = forecast("\n".join(["date," + "hour," * ("," in form) + "v", *rows]))
    goes_on(frame, 72, "2021-03-04 01:00")
    assert "hourly" in said and "72 rows, 0 gaps" in said


@pytest.mark.parametrize(
    "lengths",
    [{2014: 53, 2015: 52, 2016: 9}, {2015: 52, 2016: 9}, {2020: 52, 2021: 9}, {2015: 53, 2016: 9}],
)
def test_weeks_of_any_calendar_are_consecutive(forecast, lengths):
    weeks = [(year, week + 1) for year, count in lengths.items() for week in range(count)]
    frame, said = forecast(
        pd.DataFrame(weeks, columns=["YEAR", "WEEK"]).assign(v=rising(len(weeks)))
    )
    goes_on(frame, len(weeks))
    assert "weekly" in said and f"{len(weeks)} rows, 0 gaps" in said


def test_year_month_and_decimal_year_without_a_header(forecast):
    rows = [
        f"{t.year};{t.month:02};{t.year + (t.month - 0.5) / 12:.3f};{100 + k}"
        for k, t in enumerate(MONTHS)
    ]
    goes_on(forecast("\n".join(rows))[0], 40, "2001-07-01")


def test_a_header_with_a_name_too_few_is_noted(forecast):
    rows = [f"{day.date()},1,2,3,4,{100 + k},7" for k, day in enumerate(DAYS)]
    assert "6 names for 7 columns" in forecast("\n".join(["date,a,b,c,d,v", *rows]))[1]


@pytest.mark.parametrize(
    "names", [["North", "north"], ["Köln", unicodedata.normalize("NFD", "Köln")]]
)
def test_spellings_of_one_name_are_one_series(forecast, names):
    frame, _ = forecast(
        {"date": DAYS, "at": np.repeat(names, [30, 10]), "v": rising(40)}, "--by", "at"
    )
    goes_on(frame, 40, "2021-04-06")
    assert frame["at"].tolist() == names[:1] * 2


def test_the_time_grows_with_the_columns_and_no_faster(tmp_path):
    def seconds(columns):
        pd.DataFrame(np.random.default_rng(0).integers(30, size=(20, columns))).add_prefix(
            "c"
        ).to_csv(path)
        started = time.process_time()
        all_series(read_table(path), Wanted(), [])
        return time.process_time() - started

    path = tmp_path / "wide.csv"
    assert seconds(1000) < 1.6 * 10 * seconds(100)


def test_series_are_told_apart_beside_a_duration_and_are_never_taken_for_hours(forecast):
    laps = [f"{k % 23}:{k * 7 % 60:02}" for k in range(80)]
    table = {"date": DAYS.repeat(2), "lap": laps, "shop": [1, 2] * 40, "v": rising(40).repeat(2)}
    frame, said = forecast(table)
    assert frame is None and advice(said)[0] == ["--by", "shop"]


def test_two_readings_that_differ_are_both_named_and_both_work(forecast):
    table = {"when": MONTHS[:9].strftime("%d/%m/%Y"), "v": rising(9)}
    frame, said = forecast(table)
    assert frame is None and "daily, from 1998-01-03" in said and "monthly, from 1998-03-01" in said
    found = {forecast(table, *flags)[0]["date"][0] for flags in advice(said)}
    assert found == {"1998-01-12", "1998-12-01"}


def test_no_value_is_dropped_unless_that_is_asked_for(forecast):
    days = [*DAYS[:20].strftime("%Y-%m-%d"), "2021-02-30", *DAYS[21:].strftime("%Y-%m-%d")]
    frame, said = forecast({"date": days, "v": rising(40)})
    assert frame is None and "line 22" in said and advice(said)[0] == ["--skip-undated"]
    frame, said = forecast({"date": days, "v": rising(40)}, "--skip-undated")
    goes_on(frame, 40, "2021-04-06")
    assert "Left out line 22" in said and "39 rows, 1 gap." in said
    with pytest.raises(ValueError, match="add skip_undated=True") as raised:
        fuzzy.forecast(pd.Series(rising(40), days))
    assert "--" not in str(raised.value)
    for index in (days, pd.to_datetime(days, errors="coerce")):
        goes_on(fuzzy.forecast(pd.Series(rising(40), index), 2, skip_undated=True).frame, 40)
    with pytest.raises(ValueError, match="skip_undated=True"):
        fuzzy.forecast(pd.Series(rising(40), pd.to_datetime(days, errors="coerce")))


def test_irregular_dates_stop_and_so_does_a_count_that_starts_again(forecast):
    days = DAYS[0] + pd.to_timedelta(np.cumsum(np.random.default_rng(0).integers(1, 30, 20)), "D")
    table = {"date": days[::-1], "v": rising(20)[::-1]}
    frame, said = forecast(table)
    assert frame is None and "follow no regular calendar" in said
    goes_on(forecast(table, *advice(said)[0])[0], 20)
    weeks = {"week": np.roll(np.arange(1, 53), 20), "v": rising(52)}
    goes_on(forecast(weeks, *advice(forecast(weeks)[1])[-1])[0], 52)
    open_days = {"day": np.flatnonzero(np.arange(28) % 7 < 5)[::-1], "v": rising(20)[::-1]}
    goes_on(forecast(open_days)[0], 20)


def test_an_index_of_dates_is_used_as_given_with_a_note():
    done = fuzzy.forecast(pd.Series(rising(40), DAYS[:20].repeat(2))[::-1], 2)
    goes_on(done.frame, 40)
    assert "repeat or are irregular" in " ".join(done.notes) and "evenly spaced" in done.time
    goes_on(fuzzy.forecast(fuzzy.forecast(pd.Series(rising(40), DAYS)).series[::-1], 2).frame, 40)


def test_advice_names_each_reading_once(forecast):
    days = [*pd.date_range("1854-08-19", periods=39).strftime("%Y-%m-%d"), ""]
    assert advice(forecast({"date": days, "v": rising(40)})[1]) == [["--skip-undated"]]


def test_years_go_on_beyond_the_last_of_pythons_dates():
    years = pd.period_range("2000", periods=30, freq="Y")
    assert fuzzy.forecast(pd.Series(rising(30), years), 9000).frame["date"].iloc[-1].year == 11029


def test_any_calendar_has_a_way_in(forecast):
    odd = {"code": MONTHS.strftime("P%m of FY%Y")[::-1], "v": rising(40)[::-1]}
    goes_on(forecast(odd, "--date-format", "P%m of FY%Y")[0], 40, "2001-07-01")
    year, period = np.divmod(np.arange(40), 13)
    thirteen = pd.DataFrame({"p": period + 1, "fy": 2001 + year, "v": rising(40)})[::-1]
    goes_on(forecast(thirteen, "--date", "fy", "--date", "p")[0], 40)
    late = MONTHS + pd.to_timedelta(np.random.default_rng(0).integers(27, size=40), "D")
    goes_on(forecast({"date": late, "v": rising(40)}, "--freq", "M")[0], 40, "2001-07-01")
    done = fuzzy.forecast(pd.Series(rising(40), odd["code"][::-1]), 2, date_format="P%m of FY%Y")
    assert (
        done.time == "'index', monthly, from 1998-03 to 2001-06; 40 rows, 0 gaps"
        and done.season == 12
    )
    for flags, message in (
        ("--freq often", "--freq often: give"),
        ("--date-format %Q", "at most once"),
    ):
        assert message in forecast({"date": DAYS, "v": rising(40)}, *flags.split())[1]


def spelt(form, name="when"):
    return lambda t: {name: [form.format(each, q=each.quarter) for each in t]}


def in_parts(*names):
    return lambda t: {
        name: getattr(t, part) for name, part in zip(names[::2], names[1::2], strict=True)
    }


OF_DAYS = [
    *map(
        spelt,
        ["{:%Y-%m-%d}", "{:%d/%m/%Y}", "{:%m/%d/%y}", "{:%d.%m.%y}", "{:%d %b %Y}", "{:%Y%m%d}"],
    ),
    *map(
        spelt, ["{:%A, %B %d, %Y}", "{:%Y/%m/%d 00:00}", "{:%y-%m-%d}", "{:%a %b %d 00:00:00 %Y}"]
    ),
    in_parts("Day", "day", "Month", "month", "Year", "year"),
    lambda t: {"Date": (t - pd.Timestamp("1899-12-30")).days},
    lambda t: {"timestamp": t.as_unit("s").asi8},
]
SPELLINGS = {
    "YS": [*OF_DAYS[:2], spelt("{:%Y}", "year"), spelt("{:%Y}", "Jahr")],
    "QS": [
        *OF_DAYS[:3],
        *map(spelt, ["{:%Y}Q{q}", "Q{q} {:%Y}"]),
        in_parts("year", "year", "qtr", "quarter"),
    ],
    "MS": [
        *OF_DAYS[:6],
        *map(spelt, ["{:%Y-%m}", "{:%b-%y}", "{:%Y%m}", "{:%Y.%m}", "{:%m/%Y}", "{:%YM%m}"]),
        in_parts("year", "year", "month", "month"),
        in_parts("Jahr", "year", "Monat", "month"),
        lambda t: {"time": (t.year + (t.month - 1) / 12).round(3)},
    ],
    "W-MON": [
        *OF_DAYS,
        spelt("{:%G-W%V}"),
        lambda t: dict(t.isocalendar().iloc[:, :2].reset_index(drop=True)),
    ],
    "D": [*OF_DAYS, in_parts("year", "year", "doy", "day_of_year")],
    "6h": [
        *map(spelt, ["{:%Y-%m-%dT%H:%M:%S}", "{:%m/%d/%Y %I:%M %p}", "{:%d.%m.%Y %H.%M}"]),
        lambda t: {"date": t.strftime("%d/%m/%Y"), "clock": t.strftime("%H:%M")},
        lambda t: {"date": t.strftime("%Y-%m-%d"), "hour": t.hour},
    ],
}


def unrelated(rng, count):
    def clock(most):
        return [f"{rng.integers(most):02}:{rng.integers(60):02}" for _ in range(count)]

    return {
        "staff": rng.integers(1, 13, count),
        "price": rng.integers(1900, 2100, count),
        "id": 40_000 + rng.permutation(count),
        "rain": rng.exponential(3, count).round(2),
        "opened": clock(24),
        "duration": clock(90),
        "lap": [f"00:{each}" for each in clock(60)],
    }


@pytest.mark.slow
def test_every_spelling_and_order_gives_the_clean_files_forecast(forecast):
    rng, cases = (
        np.random.default_rng(0),
        [(k, each) for k, own in SPELLINGS.items() for each in own],
    )
    unaided = 0
    for freq, spelling in cases:
        count, start = (
            rng.integers(14, 30),
            pd.Timestamp("1975") + pd.Timedelta(days=rng.integers(6000)),
        )
        times, values = (
            pd.date_range(start, periods=count, freq=freq),
            rng.normal(50, 5, count).round(2),
        )
        clean = fuzzy.forecast(pd.Series(values, times), 2).frame
        others = [each for each in unrelated(rng, count).items() if rng.random() < 0.4]
        columns = [*spelling(times).items(), *others]
        table = pd.DataFrame(
            {k: np.asarray(v) for k, v in (columns[i] for i in rng.permutation(len(columns)))}
        )
        order = [np.arange(count), np.arange(count)[::-1], rng.permutation(count)][rng.integers(3)]
        table = table.assign(sales=values).iloc[order]

        def is_clean(frame, clean=clean):
            same = np.allclose(frame["forecast"], clean["forecast"])
            return (
                same
                and "date" in frame
                and pd.to_datetime(frame["date"]).tolist() == clean["date"].tolist()
            )

        frame, said = forecast(table)
        unaided += frame is not None
        tried = (
            [frame] if frame is not None else [forecast(table, *each)[0] for each in advice(said)]
        )
        assert any(map(is_clean, tried)), f"{table.head()}\n{said}"
    assert unaided >= 0.9 * len(cases)
