"""Files as people save them give the clean file's rows, or a message that names the flag that settles it."""

import datetime as dt
import json
import os
import threading
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.table import Chunk, Settings, Table, source

DAYS = [dt.datetime(2024, 1, 10) + dt.timedelta(days) for days in range(6)]
VALUES = [1234.5, -2.25, 963.0, 1_000_000.125, 0.5, 7.0]
PAIRS = list(zip(DAYS, VALUES, strict=True))


def rows(line="{t:%Y-%m-%d},{y}"):
    return "".join(line.format(t=t, y=y) + "\n" for t, y in PAIRS)


CLEAN = "date,sales\n" + rows()


@pytest.fixture
def read(tmp_path):
    def read(content, inputs=(), dim=1, **flags):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with Table(str(path), Settings(**flags), inputs, dim=dim) as table:
            return Chunk.join([chunk for chunk in table if chunk is not None])

    return read


def assert_clean(chunk):
    assert chunk.y.tolist() == VALUES
    assert chunk.time.tolist() == DAYS


GERMAN = str.maketrans(",.", ".,")
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    "),
    "tildes": CLEAN.replace(",", "~"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "latin": CLEAN.replace("sales", "Umsätze").encode("cp1252"),
    "decimal commas": "date;sales\n" + rows("{t:%Y-%m-%d};{y}").translate(GERMAN),
    "quoted decimal commas": "date,sales\n" + rows('{t:%Y-%m-%d},"{y}"').replace(".", ","),
    "thousands": "date,sales\n" + rows('{t:%Y-%m-%d},"{y:,}"'),
    "german thousands": "date;sales\n" + rows("{t:%Y-%m-%d};{y:,}").translate(GERMAN),
    "french thousands": "date;sales\n" + rows("{t:%Y-%m-%d};{y:,}").replace(",", "\u202f").replace(".", ","),
    "swiss thousands": "date;sales\n" + rows("{t:%Y-%m-%d};{y:,}").replace(",", "'"),
    "money": "date,sales\n" + rows('{t:%Y-%m-%d},"${y:,}"').replace("$-2.25", "($2.25)"),
    "minus sign": CLEAN.replace("-2.25", "−2.25"),
    "title": "Sales, by day\n\n" + CLEAN,
    "padded title": "Sales report 2024,\n,\n" + CLEAN,
    "details": "Exported,2024-02-01\nRows,6\n\n" + CLEAN,
    "comments": "# made on 2024-02-01, 6 rows\n" + CLEAN + "# end\n",
    "commented header": "# date,sales\n" + rows(),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "units": "date,sales\n,(EUR)\n" + rows(),
    "bare units": "date,sales\n,€\n" + rows(),
    "no units": "date,sales\n,-\n" + rows(),
    "groups": "When,What\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "total": CLEAN + "Total,1002202.875\n",
    "joined files": CLEAN.replace("2024-01-13", "date,sales\n2024-01-13"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": "date,sales\n" + rows().replace("\n", ",\n"),
    "no header": rows(),
    "title and no header": "Sales\n\n" + rows(),
    "other order": "sales,date\n" + rows("{y},{t:%Y-%m-%d}"),
    "notes over lines": "date,sales,note\n" + rows('{t:%Y-%m-%d},{y},"a\n""b"", c"'),
    "newest first": "date,sales\n" + "".join(reversed(rows().splitlines(keepends=True))),
    "date and clock apart": "date,time,sales\n" + rows("{t:%Y-%m-%d},{t:%H:%M},{y}"),
    "json lines": rows('{{"date": "{t:%Y-%m-%d}", "sales": {y}}}'),
    "nested json": rows('{{"at": {{"date": "{t:%Y-%m-%d}"}}, "sales": "{y}", "ok": true}}'),
    "json pairs": rows('["{t:%Y-%m-%d}", {y}]'),
    "json array": json.dumps([{"date": f"{t:%F}", "sales": y} for t, y in PAIRS], indent=2),
    "indented records": "".join(json.dumps({"date": f"{t:%F}", "sales": y}, indent=2) + "\n" for t, y in PAIRS),
    "json array on a line": json.dumps([{"date": f"{t:%F}", "sales": y} for t, y in PAIRS]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_gives_the_clean_rows(read, name):
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize("name", SAVED)
def test_the_rows_do_not_depend_on_where_reads_end(read, name, monkeypatch):
    monkeypatch.setattr(source, "_READ_SIZE", 7)
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize("name", [name for name in SAVED if name != "newest first"])
def test_a_pipe_gives_the_same_rows(name):
    content = SAVED[name]
    out, into = os.pipe()
    os.write(into, content if isinstance(content, bytes) else content.encode())
    os.close(into)
    with Table(f"/dev/fd/{out}", Settings()) as table:
        assert table.live
        assert_clean(Chunk.join([chunk for chunk in table if chunk is not None]))
    os.close(out)


@pytest.mark.parametrize(
    "form",
    [
        *["%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%Y %-I:%M %p", "%d-%b-%y"],
        *["%B %d, %Y", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y%m%dT%H%M%S", "%Y年%-m月%-d日"],
        *["%a %b %d %H:%M:%S UTC %Y", "%Y-%m-%d 05:30+05:30", "%d/%b/%Y:01:00:00 +0100", "%Y%m%d%H%M%S"],
    ],
)
def test_spellings_of_dates(read, form):
    assert_clean(read("date,sales\n" + "".join(f'"{t:{form}}",{y}\n' for t, y in PAIRS)))


@pytest.mark.parametrize(
    "cell", ["2024-04", "Apr 2024", "Apr-24", "04/2024", "2024Q2", "Q2 2024", "2024M04", "2024-W14"]
)
def test_spellings_of_periods(read, cell):
    assert read(f"when,y\n{cell},1\n").time.tolist() == [dt.datetime(2024, 4, 1)]


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_epoch_times(read, unit):
    lines = (f"{int(t.replace(tzinfo=dt.UTC).timestamp()) * unit},{y}\n" for t, y in PAIRS)
    assert_clean(read("ts,sales\n" + "".join(lines)))


def test_spreadsheet_serials(read):
    assert_clean(read("date,sales\n" + "".join(f"{45301 + i},{y}\n" for i, y in enumerate(VALUES))))


def test_years_are_steps(read):
    assert read("year,flow\n1871,5\n1872,6\n").time.tolist() == [1871, 1872]


def test_a_repeating_year_is_not_the_time(read):
    assert read("year,y\n" + "1970,1\n" * 12 + "1971,2\n" * 12).time is None


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "null", "None", "#N/A", "-", "?", " "])
def test_spellings_of_missing(read, cell):
    np.testing.assert_array_equal(read(f"t,y\n0,{cell}\n1,2\n2,{cell}\n").y, [np.nan, 2, np.nan])


def test_one_column(read):
    assert read("y\n1,5\n2\n2,25\n").y.tolist() == [1.5, 2, 2.25]
    np.testing.assert_array_equal(read('NA\n1\n\n""\n3\n').y, [np.nan, 1, np.nan, 3])
    assert read("1,5\n2,25\n", delimiter="none").y.tolist() == [1.5, 2.25]


def test_names_match_in_any_case_and_spacing(read):
    chunk = read(" Host Name ,SALES (k),Petrol Price\na,1,2\n", ["petrol_price"], column=["sales_k"], key="hostname")
    assert (chunk.keys.tolist(), chunk.y.tolist(), chunk.inputs["petrol_price"].tolist()) == (["a"], [1], [2])


def test_vectors(read):
    for flags in ({"dim": 2}, {"column": ["a", "b"]}, {"column": ["2,3"]}):
        assert read("t,a,b\n0,1,2\n1,3,4\n", **flags).y.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "flag", "flags", "field", "first"),
    [
        (
            "date,y\n03/02/2024,1\n04/02/2024,2\n",
            "--time-format dmy",
            {"time_format": "dmy"},
            "time",
            dt.datetime(2024, 2, 3),
        ),
        ('t,y\n0,"1,234"\n1,"2,345"\n', "--decimal", {"decimal": "."}, "y", 1234),
        ("t;y\n0;1.234\n1;2.345\n", "--decimal", {"decimal": "."}, "y", 1.234),
        ("a,b\n5,2\n3,4\n", "--column", {"column": ["b"]}, "y", 2),
        ("y,Y \n5,2\n3,4\n", "--column", {"column": ["2"]}, "y", 2),
        ("from,to,y\n2024-01-01,2024-01-02,1\n", "--time", {"time": "to"}, "time", dt.datetime(2024, 1, 2)),
        (
            "date,y\n2024|032,1\n",
            "--time-format",
            {"time_format": "%Y|%j", "delimiter": ","},
            "time",
            dt.datetime(2024, 2, 1),
        ),
        ("t,y\n2024-01-01 00:00Z,1\n2024-01-01 01:00,2\n", "--timezone", {"timezone": "UTC"}, "y", 1),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, flag, flags, field, first):
    with pytest.raises(InputError, match=flag[2:].split()[0].replace("-", "_") + "="):
        read(content, delimiter=flags.get("delimiter"))
    assert getattr(read(content, **flags), field).tolist()[0] == first


def test_skipping_does_not_hide_ambiguity(read):
    with pytest.raises(InputError, match="decimal="):
        read('t,y\n0,5\n1,"2,345"\n', errors="skip")


def test_proof_far_down_a_file_settles_its_top(read):
    text = "t;y\n" + "".join(f"{i};1,234\n" for i in range(30_000)) + "30000;1,5\n"
    assert read(text).y[0] == 1.234
    text = "date,y\n" + "01/02/2024,1\n" * 30_000 + "13/02/2024,1\n"
    assert read(text).time[0] == np.datetime64("2024-02-01")


def test_even_spacing_settles_monthly_dates(read):
    text = "date,y\n" + "".join(f"01/{month % 12 + 1:02}/{2020 + month // 12},1\n" for month in range(30))
    assert read(text).time[1] == np.datetime64("2020-02-01")


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("start", ["2025-10-25T22:00", "2025-03-29T22:00"])
@pytest.mark.parametrize("step", [1, -1])
def test_local_times_through_a_change_of_the_clocks(read, minutes, start, step):
    from zoneinfo import ZoneInfo

    instants = [dt.datetime.fromisoformat(start) + dt.timedelta(minutes=minutes * i) for i in range(24)]
    local = [t.replace(tzinfo=dt.UTC).astimezone(ZoneInfo("Europe/Berlin")) for t in instants][::step]
    naive = "time,host,y\n" + "".join(f"{t:%F %T},{host},1\n" for t in local for host in "ab")
    assert read(naive, timezone="Europe/Berlin", key="host").time[::2].tolist() == instants
    assert read("time,y\n" + "".join(f"{t},1\n" for t in local)).time.tolist() == instants


BAD_ROWS = {
    "2024-01-03,oops": "'oops' in column 'y' is not a number",
    "2024-01-03,1_0": "not a number",
    "2024-01-03,inf": "infinite",
    '2024-01-03,"1,5"': "decimal point",
    "2024-02-30,1": "not a date",
    ",1": "time.* is missing",
    "2024-01-03": "has 1 cell",
    "2024-01-03,1,234.5": "has 3 cells",
    '2024-01-03,"1': "quotation mark",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_named_by_its_line_or_skipped(read, row, caplog):
    text = f"Title\n\ndate,y\n2024-01-01,1.5\n\n2024-01-02,2\n{row}\n2024-01-04,4\n2024-01-05,5\n"
    with pytest.raises(InputError, match=f"^line 7: .*{BAD_ROWS[row]}"):
        read(text)
    chunk = read(text, errors="skip")
    assert (chunk.y.tolist(), chunk.lines.tolist()) == ([1.5, 2, 4, 5], [4, 6, 8, 9])
    assert "skipped 1 bad row" in caplog.text


@pytest.mark.parametrize("text", ["date,y\n2024-01-01,oops\n2024-01-02,2\n2024-01-03,3\n", "\n0,oops\n1,2\n2,3\n"])
def test_a_bad_first_row_is_not_taken_for_a_header(read, text):
    with pytest.raises(InputError, match=r"^line 2: 'oops'"):
        read(text, column=["2"])


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("y\noops\n1\n2\n", 2),
        ("1\n\noops\n2\n3\n", 3),
        ("t,y\nfoo,bar\n1,2\n", 2),
        ("t,y\n1,1,120\n2,1,160\n", 2),
        ('{"y":1}\n' * 400 + '{"y":[2]}', 401),
    ],
    ids=range(5),
)
def test_odd_rows_are_not_passed_over(read, text, line):
    with pytest.raises(InputError, match=f"^line {line}: "):
        read(text)


def test_a_column_may_start_with_any_number_of_missing_values(read):
    assert np.isnan(read("y\n" + "NA\n" * 400 + "1\n").y).sum() == 400


def test_a_far_jump_does_not_turn_steps_into_epoch_times(read):
    assert read("t,y\n0,1\n1e12,2\n").time.tolist() == [0, 1e12]


def test_a_bad_json_line(read):
    text = '{"y": 1}\n{"y": \n{"y": null}\n{}\n' + '{"y":' + "[" * 100_000 + '\n{"Y": 4}\n'
    with pytest.raises(InputError, match=r"^line 2: not valid JSON"):
        read(text)
    np.testing.assert_array_equal(read(text, errors="skip").y, [1, np.nan, np.nan, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("date,y\n", "no rows"),
        ("some\nwords\nonly\n", "no numbers"),
        (b"\x1f\x8b\x08\x00", "cut short"),
        (b"PK\x03\x04 broken", "not a workbook"),
        (b"PAR1 broken", "Parquet"),
        pytest.param("y\n1\n" + "1" * (limits.LINE_LENGTH + 1), "line 3: .* limit", id="long line"),
        pytest.param("1," * limits.COLUMNS + "1\n", "limit", id="wide"),
    ],
)
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def workbook(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path.read_bytes()


def test_workbooks(read, tmp_path):
    table = [["Sales"], [], [None, "date", "sales"], *([None, t, y] for t, y in PAIRS)]
    assert_clean(read(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=table)))
    both = workbook(tmp_path / "a.xlsx", old=[["y"], [1], [2]], new=table)
    with pytest.raises(InputError, match="sheet="):
        read(both)
    assert_clean(read(both, sheet="New"))
    assert_clean(read(both, column=["sales"]))
    with pytest.raises(InputError, match=r"^line 5: '#DIV/0!'"):
        read(workbook(tmp_path / "a.xlsx", data=[[], [], ["t", "y"], [0, 1], [1, "#DIV/0!"], [2, 3]]))


def test_workbooks_past_the_limits(read, tmp_path, monkeypatch):
    workbook(tmp_path / "a.xlsx", data=[["y"], [1], [2]])
    with zipfile.ZipFile(tmp_path / "a.xlsx") as small, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as vast:
        for name in small.namelist():
            vast.writestr(name, small.read(name).replace(b'r="A3"', b'r="XFD1048576"'))
    with pytest.raises(InputError, match="cells"):
        read((tmp_path / "b.xlsx").read_bytes())
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpacks"):
        read((tmp_path / "a.xlsx").read_bytes())


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_parquet(read, zone):
    import pandas as pd

    days = pd.DatetimeIndex(DAYS, name="date")
    index = days.tz_localize("UTC").tz_convert(zone) if zone else days
    assert_clean(read(pd.DataFrame({"sales": VALUES}, index=index).to_parquet()))


@pytest.mark.parametrize(
    "lines", [["t,y\n0,1\n", "1,2\n"], ["1\n", "2\n"], ['{"y": 1}\n', '{"y": 2}\n'], ["y\r1\r", "\n2\r"]]
)
def test_a_pipe_gives_each_row_before_the_next_is_written(lines):
    out, into = os.pipe()
    watchdog = threading.Timer(20, os.close, [into])
    watchdog.start()
    os.write(into, lines[0].encode())
    with Table(f"/dev/fd/{out}", Settings()) as table:
        chunks = filter(None, table)
        assert next(chunks).y.tolist() == [1]
        os.write(into, lines[1].encode())
        assert next(chunks).y.tolist() == [2]
    assert watchdog.is_alive()
    watchdog.cancel()
    os.close(into)
    os.close(out)


PIECES = [*',;\t"\n\r {}[]:#-.e\0é', "\n", "\n", "1", "25", "1,234", "2024-01-13", "01/02/03", "10:00", "t", "y", "NA"]


@settings(max_examples=400, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary(max_size=30))
def test_any_bytes_give_rows_or_a_message(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    try:
        with Table(str(tmp_path / "table"), Settings(errors="skip")) as table:
            for chunk in table:
                assert len(chunk.y) == len(chunk.lines) > 0
                assert not np.isinf(chunk.y).any()
    except InputError as error:
        assert str(error)
