"""Each format gives back the table that was written in it, by another library wherever there is one."""

import bz2
import csv
import datetime as dt
import gzip
import io
import json
import lzma
import subprocess
import sys
import tarfile
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamssm.io import InputError, RowError, limits, parse_prometheus

LEVEL = "level(var=1) + gaussian(var=1)"
CSV = b"t,y\n0,1\n1,2\n"


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def as_csv(rows, **dialect):
    csv.writer(file := io.StringIO(), **dialect).writerows(rows)
    return file.getvalue().encode()


def as_records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def as_xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book.save)


def as_xls(rows):
    book, dates = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if cell in ("#DIV/0!", "#N/A!"):
                sheet.row(i).set_cell_error(j, cell)
            else:
                sheet.write(i, j, cell, *[dates] * isinstance(cell, dt.date))
    return saved(book.save)


def as_ods(rows):
    return saved(lambda file: pd.DataFrame(rows).to_excel(file, engine="odf", header=False, index=False))


def as_parquet(columns):
    return saved(lambda file: pq.write_table(pa.table(columns), file))


def as_zip(**files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return saved(write)


def as_tar(content):
    def write(file):
        with tarfile.open(fileobj=file, mode="w:gz") as archive:
            (item := tarfile.TarInfo("a.csv")).size = len(content)
            archive.addfile(item, io.BytesIO(content))

    return saved(write)


def epoch(time):
    return int(time.replace(tzinfo=dt.UTC).timestamp())


def as_points(rows):
    escapes = str.maketrans({mark: "\\" + mark for mark in ", =\\"})
    return "".join(
        f"m,host={row['host'].translate(escapes)} value={'NaN' if row['value'] is None else row['value']} "
        f"{epoch(row['time'])}000000000\n"
        for row in as_records(rows)
    )


def as_reply(series, **more):
    result = [{"metric": labels, "values": values} for labels, values in series]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}, **more}


def as_prometheus(rows):
    series = {}
    for row in as_records(rows):
        series.setdefault(row["host"], []).append([epoch(row["time"]), str(row["value"]).replace("None", "NaN")])
    return json.dumps(as_reply([({"host": host}, values) for host, values in series.items()]))


WRITERS = {
    "csv": as_csv,
    "quoted csv": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "tsv": lambda rows: as_csv(rows, delimiter="\t", lineterminator="\n"),
    "utf-16": lambda rows: as_csv(rows).decode().encode("utf-16"),
    "gzip": lambda rows: gzip.compress(as_csv(rows)),
    "json lines": lambda rows: "\n".join(json.dumps(record, default=str) for record in as_records(rows)),
    "json array": lambda rows: json.dumps(as_records(rows), default=str),
    "xlsx": as_xlsx,
    "xls": as_xls,
    "ods": as_ods,
    "parquet": lambda rows: as_parquet(pa.Table.from_pylist(as_records(rows))),
    "line protocol": as_points,
    "prometheus": as_prometheus,
}
KEYS = st.sampled_from(["//nas/share", "# of users", "Total", "host", "NA", "12", "1,5", "2024-01-01", "-"]) | st.text(
    "ab1 ,;|#/\\\"'=é東", min_size=1, max_size=6
).map(str.strip).filter(lambda key: key and key[0] != "=")
# Spreadsheets keep 15 digits.
VALUES = st.none() | st.integers(-(10**6), 10**6) | st.floats(-1e15, 1e15).map(lambda value: float(f"{value:.15g}"))


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(st.tuples(st.integers(1, 10**6), KEYS, VALUES), min_size=1, max_size=12),
    order=st.permutations(range(3)),
)
def test_random_tables_read_back(table, name, rows, order):
    gaps, keys, values = map(list, zip(*rows, strict=True))
    times = [dt.datetime(2024, 1, 1) + dt.timedelta(seconds=int(seconds)) for seconds in np.cumsum(gaps)]
    cells = [("time", "host", "value"), *zip(times, keys, values, strict=True)]
    data = table(WRITERS[name]([[row[i] for i in order] for row in cells]), key="host")
    assert (data.time.tolist(), data.keys.tolist(), data.passed_over) == (times, keys, {})
    np.testing.assert_array_equal(data.y, np.array(values, float))


PACKED = {
    "gzip": gzip.compress(CSV),
    "gzip, appended to": gzip.compress(CSV[:8]) + gzip.compress(CSV[8:]),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": as_zip(**{"data/a.csv": CSV, "__MACOSX/data/._a.csv": "x"}),
    "tar": as_tar(CSV),
    "zipped workbook": as_zip(a=as_xlsx([["t", "y"], [0, 1], [1, 2]])),
    "gzipped parquet": gzip.compress(as_parquet({"t": [0, 1], "y": [1, 2]})),
}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("name", PACKED)
def test_compressed_files(table, name, live):
    assert table(PACKED[name], live=live).y.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CSV)[:-9], "cut short"),
        (as_zip(a=CSV, b=CSV), "holds 'a', 'b'"),
        (b"\x28\xb5\x2f\xfd\0\0", "zstd -dc"),
        (b"\xd0\xcf\x11\xe0 broken", "not a workbook"),
        (saved(lambda file: np.save(file, np.arange(9))), "NumPy"),
        (saved(pd.DataFrame({"y": [1]}).to_feather), "Feather"),
        ("<html>\n<td>\n1\n</td>", "HTML"),
        ('# TYPE up gauge\nup{job="a"} 1\nup{job="b"} 0\n', "page of metrics"),
        ("cpu:a usage:50 1780000000\ncpu:a usage:51 1780000060\n", "look like time stamps"),
        ("ts=2024-01-01T00:00:00Z level=info latency=5\n" * 2, "name=value"),
        ("level=info latency=5\n" * 2, "name=value"),
        ("[2024-01-01T10:20:30Z]started\n[2024-01-01T10:21:30Z]stopped\n", "no numbers"),
        ("# only\n# remarks\n", "but for comments"),
    ],
    ids=range(13),
)
def test_other_files_are_refused_by_what_they_are(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content)


@pytest.mark.parametrize("record", [lambda t: {"t": t, "y": t + 0.5, "note": "a, b"}, lambda t: [t, t + 0.5]])
def test_a_long_json_array_on_one_line(table, record, monkeypatch):
    monkeypatch.setattr(limits, "LINE_LENGTH", 200_000)
    data = table(json.dumps([record(t) for t in range(30_000)]))
    np.testing.assert_array_equal(data.y, np.arange(30_000) + 0.5)


def test_records_on_one_line_are_told_apart(table):
    text = json.dumps([{"y": y} for y in (1, 2, "a", "b", 5)])
    with pytest.raises(RowError, match="line 3: 'a'"):
        table(text)
    assert table(text, errors="skip").passed_over == {"bad row": 2}


@pytest.mark.parametrize("write", [as_xlsx, as_xls, as_ods])
def test_workbooks_of_each_kind(table, write):
    days = [dt.datetime(2024, 1, day) for day in (1, 2, 3)]
    rows = [["Sales", None], ["date", "y"], [days[0], 1.234], [days[1], None], [days[2], 3]]
    data = table(write(rows))
    assert (data.time.tolist(), data.lines.tolist()) == (days, [3, 4, 5])
    np.testing.assert_array_equal(data.y, [1.234, np.nan, 3])
    rows[3][1] = "#DIV/0!"
    with pytest.raises(RowError, match="line 4: '#DIV/0!'"):
        table(write(rows))


@pytest.mark.parametrize(
    "attributes",
    [
        'office:value-type="string" office:string-value="" calcext:value-type="error"',
        'office:value-type="float" office:value="0"',
    ],
)
def test_errors_as_libreoffice_saves_them(table, attributes):
    archive = zipfile.ZipFile(io.BytesIO(as_ods([["t", "y"], [0, 1], [1, "here"], [2, 3]])))
    files = {name: archive.read(name) for name in archive.namelist()}
    text = files["content.xml"].decode()
    start, end = text.rindex("<table:table-cell", 0, text.index("here")), text.rindex("here") + 4
    files["content.xml"] = (
        f'{text[:start]}<table:table-cell table:formula="of:=1/0" {attributes}><text:p>#DIV/0!{text[end:]}'
    )
    with pytest.raises(RowError, match="line 3: '#DIV/0!'"):
        table(as_zip(**files))


def test_a_formula_without_a_value_is_a_bad_row(table):
    with pytest.raises(RowError, match=r"line 3: .*never calculated"):
        table(as_xlsx([["t", "y"], [0, 1], [1, "=B2+1"], [2, 3]]))


@pytest.mark.parametrize("freq", ["M", "Q-MAR", "Y", "W-WED", "D", "h", "5min"])
def test_parquet_periods(table, freq):
    periods = pd.period_range("2024-01", periods=3, freq=freq)
    data = table(pd.DataFrame({"sales": [1, 2, 3]}, index=periods).to_parquet())
    assert data.time.tolist() == periods.start_time.tolist()


def test_parquet_periods_before_pandas_is_imported(tmp_path):
    pd.DataFrame({"month": pd.period_range("2024-01", periods=2, freq="M"), "y": 1}).to_parquet(tmp_path / "a")
    code = "import sys, streamssm; print(streamssm.read_table(sys.argv[1]).time[1])"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a"]).startswith(b"2024-02-01T")


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_parquet_durations_are_seconds(table, unit):
    spans = pd.to_timedelta([0, 10**9, 2 * 10**9], "s").as_unit(unit)
    assert table(as_parquet({"time": spans, "y": [1, 2, 3]})).time.tolist() == [0, 1e9, 2e9]
    assert table(pd.DataFrame({"latency": spans}, index=spans).to_parquet()).y.tolist() == [0, 1e9, 2e9]


def test_other_parquet_types(table, caplog):
    ids = [uuid.UUID(int=2**127 + i) for i in range(2)]
    columns = {
        "id": pa.array([one.bytes for one in ids], pa.binary(16)).cast(pa.uuid()),
        "blob": [b"\xff\x00", None],
        "tags": [[1], [2]],
        "host": pa.array(["a", "b"]).dictionary_encode(),
        "sales": pa.array([0.1, None], pa.float32()),
    }
    np.testing.assert_array_equal(table(as_parquet(columns)).y, [0.1, np.nan])
    assert table(as_parquet(columns), key=["id", "host"]).keys[0] == f"{ids[0]}|a"
    assert "passed over the nested column 'tags'" in caplog.text


@pytest.mark.parametrize(("zone", "offset"), [("Europe/Berlin", "+01:00"), ("+05:30", "+05:30")])
def test_parquet_keeps_its_zone(cli, tmp_path, zone, offset):
    months = pd.date_range("2024-01-01", "2025-02-01", freq="MS", tz=zone)
    pd.DataFrame({"month": months, "y": 1.0}).to_parquet(tmp_path / "a.parquet")
    rows = cli("forecast", "a.parquet", "-m", LEVEL, "-H", 1).rows
    assert rows[0]["time"] == f"2025-03-01 00:00:00{offset}"


POINTS = r"""# a remark
cpu,host=a,core=0 usage=50,up=t,note="x, y=\"z\"" 1780000000000000000
mem,host=a used=7i 1780000000000000000
cpu,core=0,host=a usage=5.1e1,up=F 1780000060000000000
cpu,host=b\ c,core=1 usage=52u 1780000060000001000
"""


@pytest.mark.parametrize("live", [False, True])
def test_line_protocol(table, live):
    data = table(POINTS, "usage", live=live)
    assert data.y.tolist() == [50, 51, 52]
    assert data.keys.tolist() == ["cpu,core=0,host=a", "cpu,core=0,host=a", r"cpu,core=1,host=b\ c"]
    assert data.time[2] == np.datetime64(1780000060000001, "us")
    assert data.passed_over == {"comment": 1, "point of other fields": 1}
    assert table(POINTS, "usage", key="host", live=live).keys.tolist() == ["a", "a", "b c"]
    assert table(POINTS, "up", live=live).y.tolist() == [1, 0]


def test_line_protocol_guesses_only_among_fields(table):
    assert table("cpu,core=0 usage=50 1780000000\n").y.tolist() == [50]
    assert table("cpu t=50\ncpu t=51\n").time is None
    assert table("Trial n=5\ny\n1\n", live=True).y.tolist() == [1]
    with pytest.raises(InputError, match="'usage', 'used'; choose one"):
        table(POINTS)
    with pytest.raises(RowError, match="line 6: not a point"):
        table(POINTS + "cpu usage=\n", "usage")


REPLY = as_reply(
    [
        ({"job": "a", "__name__": "up"}, [[1780000000, "1"], [1780000060.5, "NaN"]]),
        ({"__name__": "up", "job": 'b"', "code": "200"}, [[1780000000, "+Inf"], [1780000060.5, "2.5e3"]]),
    ],
    warnings=["a store did not answer"],
)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("style", [{}, {"indent": 2}, {"sort_keys": True}])
def test_a_reply_of_prometheus(table, caplog, style, live):
    text = json.dumps(REPLY, **style)
    data = table(text, live=live)
    assert data.keys.tolist() == ['up{job="a"}', r'up{code="200",job="b\""}'] * 2
    np.testing.assert_array_equal(data.y, [1, np.nan, np.nan, 2500])
    assert data.time[-1] == np.datetime64(1780000060500, "ms")
    assert caplog.text.count("a store did not answer") == caplog.text.count("1 sample of +Inf") == 1
    assert table(text + "\n" + text, key="job").keys.tolist() == ["a", 'b"'] * 4


def test_parsing_replies():
    assert parse_prometheus(json.dumps(REPLY)).series[1].values.tolist() == [np.inf, 2500]
    vector = [{"metric": {}, "value": [1, "2"]}, {"metric": {"a": "b"}, "histogram": [1, {}]}]
    for kind, result in (("scalar", [1, "2"]), ("vector", vector)):
        reply = parse_prometheus(json.dumps({"status": "success", "data": {"resultType": kind, "result": result}}))
        assert [(series.key, series.values.tolist()) for series in reply.series] == [("{}", [2])]
    assert "native histograms" in reply.warnings[0]
    for body in ("<html>", "[]", "{}", json.dumps(as_reply([({}, [[1, "a"]])])), json.dumps(as_reply([({}, [[1]])]))):
        with pytest.raises(InputError, match="not a reply"):
            parse_prometheus(body)


def test_replies_without_samples(table):
    with pytest.raises(InputError, match=r"reports an error \(bad_data\): parse error"):
        table('{"status":"error","errorType":"bad_data","error":"parse error"}')
    with pytest.raises(InputError, match="no rows"):
        table(json.dumps(as_reply([])))


def test_commands_take_the_labels_as_keys(cli):
    points = "".join(f"cpu,host={host} usage={t} {1780000000 + 60 * t}\n" for t in range(3) for host in "ab")
    assert [row["key"] for row in cli("filter", "-m", LEVEL, data=points).rows] == ["cpu,host=a", "cpu,host=b"] * 3
    assert "has several: 'cpu,host=a', 'cpu,host=b'" in cli("smooth", "-m", LEVEL, data=points).error
    assert len(cli("smooth", "-m", LEVEL, data="".join(points.splitlines(True)[::2])).rows) == 3


@pytest.mark.parametrize("name", ["x.xlsx", "x.parquet", "x.csv.gz"])
def test_text_is_not_written_under_the_name_of_another_format(cli, tmp_path, name):
    assert "would hold CSV text" in cli("smooth", "-m", LEVEL, "-o", name, data=CSV.decode()).error
    assert not (tmp_path / name).exists()
