import numpy as np
import pandas as pd
import pytest

from helpers import shared
from jaxgde.data import read_table, records
from jaxgde.data.axis import Wanted
from jaxgde.data.design import Design
from jaxgde.data.timeline import all_series

CLEAN = "größe,b c,y\n1.5,2000,-3\n2.25,3000,4.5\n3,4500,6\n"
VALUES = [[1.5, 2000, -3], [2.25, 3000, 4.5], [3, 4500, 6]]
BODY = CLEAN.partition("\n")[2]
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "grouped": "größe;b c;y\n1,5;2.000;\u22123\n2,25;3.000;4,5\n3;4 500;6",
    "quoted thousands": 'größe,b c,y\n1.5,"2,000",-3\n2.25,"3,000",4.5\n3,"4,500",6',
    "old line ends": CLEAN.replace("\n", "\r"),
    "titles and blanks": "Export of 3 rows,,\n\n"
    + CLEAN.replace("-3\n", "-3\n,,\n\n")
    + "Source: a lab\n",
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "units and a total": "größe,b c,y\n(m),(g),(N)\n" + BODY + "Total,9500,7.5\n",
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "whitespace": '# größe  "b c"  y\n' + BODY.replace(",", " \t "),
    "arff": "% c\n@relation r\n@attribute größe real\n@attribute 'b c' real\n@ATTRIBUTE y real\n@data\n"
    + BODY,
}


def read(tmp_path, content, **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_equals_its_clean_twin(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert table.frame.to_numpy().tolist() == VALUES and not table.doubts
    assert list(table.frame) == ["größe", "b c", "y"]


def test_spreadsheets_and_files_without_a_header(tmp_path):
    pd.DataFrame(VALUES, columns=list("aby")).to_excel(
        tmp_path / "t.xlsx", index=False, startrow=2, startcol=1
    )
    for table in (read_table(tmp_path / "t.xlsx"), read(tmp_path, BODY)):
        assert table.frame.to_numpy().tolist() == VALUES
    assert not table.named and table.find("2", "--target") == "column2"


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ('a,y\n1,"1,234"\n2,"2,500"', "line 2, column 'y'.*decimal=", {"decimal": ","}, 1.234),
        ("a;y\n1;1.234\n2;2.500", "line 2, column 'y'.*decimal=", {"decimal": ","}, 1234),
        ("a,y\n1,2\n2,lost\n3,4", "line 3, column 'y'.*missing=.'lost'", {"missing": ["lost"]}, 2),
    ],
)
def test_an_ambiguous_file_names_the_line_the_column_and_the_flag(
    tmp_path, content, message, options, value
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content).numbers("y", "--target")
    assert read(tmp_path, content, **options).numbers("y", "--target").iloc[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        (b"\x1f\x8b\x08\x00\x00\x00\x00\x00", "not text"),
        (b"PK\x03\x04 broken", "xlsx"),
        (CLEAN + "1,2,3,4\n", "line 5 has 4 cells"),
        (CLEAN + '1,"2,3\n4,5,6\n', "quote"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_too_large_a_file_is_refused_with_an_estimate(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(records.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="about 10 GB"):
        read_table(tmp_path / "big.csv")


def test_whatever_is_dropped_is_reported(tmp_path):
    rows = [
        f"{k},2020-01-{k + 1:02},{['red', 'Blue'][k % 2]},car {k},{'?' if k == 3 else k},{2 * k}"
        for k in range(12)
    ]
    design, x, y, notes = Design.learn(
        read(tmp_path, "\n".join(["id,day,colour,name,x,y", *rows])), "Y"
    )
    assert list(x) == ["colour=red", "x"] and len(x) == len(y) == 12 and np.isnan(x["x"][5])
    assert all(word in " ".join(notes) for word in ["'id'", "'day'", "'name'"])
    new = design.apply(read(tmp_path, "X,COLOUR\n1,RED\n2,green\nNA,blue\n"))
    np.testing.assert_array_equal(new, [[1, 1], [np.nan, 2], [0, np.nan]])


def test_series_run_oldest_first(tmp_path):
    def values(content):
        return all_series(read(tmp_path, content), Wanted(), [])[()].tolist()

    assert values("day,v\n15/01/2020,3\n14/01/2020,2\n13/01/2020,1") == [1, 2, 3]
    assert values("day,v\n2020-01-02,2\n2020-01-03,3\n2020-01-01,1") == [1, 2, 3]
    assert values("A series of years, 1900-1906\n 1. 2. 3.\n 4. 5. 6.\n 7.") == [
        1,
        2,
        3,
        4,
        5,
        6,
        7,
    ]
    assert values("v\n1,5\n2,25\n3,5") == [1.5, 2.25, 3.5]
    with pytest.raises(ValueError, match="flatten=True"):
        values("1 2 3\n4 5 6")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("auto-mpg.data", (398, 9)),
        ("ele-1.dat", (495, 3)),
        ("synchronous_machine.csv", (557, 5)),
        ("cpu.with.vendor.arff", (209, 8)),
        ("seriese.dat", (8, 14)),
    ],
)
def test_files_as_people_saved_them(name, shape):
    table = read_table(shared(f"data/as-saved/{name}"))
    assert table.frame.shape == shape and not table.doubts


@pytest.mark.parametrize("form", ["%d %b %Y", "%Y-%m-%d %H:%M", "%m/%d/%Y", "%d.%m.%Y"])
def test_dates_stay_whole_and_monthly(tmp_path, form):
    dates = pd.date_range("2001-01-01", periods=14, freq="MS")
    lines = [f"{date:{form}},{100 + k}" for k, date in enumerate(dates)]
    (tmp_path / "s.csv").write_text("\n".join(["when,sales", ",-", *lines]))
    found = all_series(read_table(tmp_path / "s.csv"), Wanted(), [])[()]
    assert found.tolist() == list(range(100, 114)) and list(found.index) == list(dates)


@pytest.mark.parametrize("separator", [", ", " ", "; ", "\t"])
@pytest.mark.parametrize("value", ["7", "12", "12.30", "1517", "1517.01"])
@pytest.mark.parametrize("date", ["2023-03-{}", "20{}-03"])
def test_a_value_after_a_date_is_no_part_of_it(tmp_path, date, separator, value):
    lines = [
        f"date{separator}sales",
        *(date.format(k) + separator + value for k in range(10, 20)),
    ]
    (path := tmp_path / "sales.csv").write_text("\n".join(lines))
    assert read_table(path).frame["sales"].tolist() == [float(value)] * 10
