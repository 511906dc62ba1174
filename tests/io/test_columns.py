"""The right columns are read, for the observation, the time and the key, and whatever is left out is counted."""

import datetime as dt
import io
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import streamssm as ssm
from streamssm.io import InputError, RowError
from streamssm.io.table import Settings, Table

LEVEL = "level(var=1) + gaussian(var=1)"


@pytest.mark.parametrize("pair", [("mem", "mem%"), ("t", "T"), ("p99.9", "p999"), ("a_b", "a b"), ("x²", "x2")])
@pytest.mark.parametrize("order", [1, -1])
def test_an_exact_name_wins(table, pair, order):
    record = dict(list(zip(pair, (1000, 40), strict=True))[::order])
    csv = ",".join(record) + "\n" + ",".join(map(str, record.values()))
    apart = "".join(json.dumps({name: value}) + "\n" for name, value in record.items())
    for content in (json.dumps(record), json.dumps([record]), csv, apart):
        for name, value in record.items():
            y = table(content, name, no_time=True).y
            assert y[~np.isnan(y)].tolist() == [value]


def test_a_name_that_differs_in_punctuation_is_not_taken_in_silence(table, caplog):
    assert table("value%,value\n40,1000\n").y.tolist() == [1000]
    table("t,p999\n0,1\n", "p99.9")
    assert "so 'p999' is read for it" in caplog.text
    assert np.isnan(table("t,mem\n0,1000\nt,mem%\n1,40\n").y[1])


def test_the_time_is_t_and_not_a_temperature(table):
    assert table("T,t,y\n20,0,5\n18,1,6\n").time.tolist() == [0, 1]


def test_two_inputs_do_not_share_a_column(table):
    with pytest.raises(InputError, match="'X' needs a column of its own"):
        table("y,x\n1,2\n", inputs=["x", "X"])


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("key", ["//nas/share", '"# of users"', "# of users", "## a", "// b", "#", "Total", "```"])
def test_a_key_is_not_a_comment(table, key, live):
    for keys in ([key, "a", key], ["a", key, "a"], [key] * 3):
        text = "host,t,y\n" + "".join(f"{name},{t},5\n" for t, name in enumerate(keys))
        assert table(text, key="host", live=live).keys.tolist() == [name.strip('"') for name in keys]


def test_odd_keys_do_not_change_the_layout(table):
    assert table("id,y\n1,5\n2,5\n# of users,6\n", key="id").keys.tolist() == ["1", "2", "# of users"]
    assert table("date\thost\ty\n2024-01-01\t;1\t\n", key="host").keys.tolist() == [";1"]


def test_a_table_without_a_header_may_start_with_such_a_key(table):
    assert table("# of users,1\na,2\nb,3\n", key=1).y.tolist() == [1, 2, 3]
    assert table("//nas/a,1\n//nas/b,2\n", key=1).y.tolist() == [1, 2]


def test_all_that_is_passed_over_is_counted(table, caplog):
    data = table("Sales\nt,y\n(s),(EUR)\n0,1\n# 1,9\n\n,\nt,y\n// a remark\n1,2\nTotal,3\n")
    assert data.y.tolist() == [1, 2]
    counts = {"title": 1, "row of units": 1, "comment": 2, "empty row": 2, "repeated header": 1, "row of totals": 1}
    assert data.passed_over == counts
    assert "passed over 1 row of units, 2 comments, 2 empty rows, 1 repeated header, 1 row of totals" in caplog.text
    assert table('{"y": 1}\n# a\n\n{"y": 2}\n').passed_over == {"comment": 1, "empty row": 1}
    assert table("host,y\na,1\n# restarted, by cron\nb,2\n").passed_over == {"comment": 1}


def test_a_clean_table_logs_nothing(table, caplog):
    assert table("date,y\n2024-01-01,1\n2024-01-02,2\n").passed_over == {}
    assert not caplog.text


MOMENTS = [dt.datetime(2023, 11, 1), dt.datetime(2024, 1, 1), dt.datetime(2024, 2, 1)]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("year,month", "%Y,%-m"),
        ("Month,Year", "%b,%Y"),
        ("YEAR,MO,DY,HR", "%Y,%m,%d,%-H"),
        ("day,month,year", "%-d.0,%B,%Y.0"),
        ("year,month,day,hour,minute,second", "%Y,%m,%d,0,0,0"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M"),
        ("year,month,date", "%Y,%m,%d"),
        ("yr,month", "%y,%m"),
        ("year,doy", "%Y,%-j"),
        ("Jahr,Monat", "%Y,M%m"),
        ("year,quarter,month", "%Y,1,%m"),
    ],
)
def test_a_date_over_several_columns(table, header, form, step):
    text = f"{header},sales\n" + "".join([f"{t:{form}},{i}\n" for i, t in enumerate(MOMENTS)][::step])
    data = table(text)
    assert (data.time.tolist(), data.y.tolist()) == (MOMENTS, [0, 1, 2])
    assert table(text, time=data.time_columns).time.tolist() == MOMENTS


@pytest.mark.parametrize(
    ("text", "options", "moment"),
    [
        ("year,quarter,y\n2024,Q2,1", {}, "2024-04-01"),
        ("year,week,y\n2024,5,1", {}, "2024-01-29"),
        ("date,hour,y\n2024-01-31,24,1", {}, "2024-02-01"),
        ("date,hour,minute,y\n31/01/2024,7,5,1", {}, "2024-01-31T07:05"),
        ("year,month,day,time,y\n2024,1,31,2230,1", {}, "2024-01-31T22:30"),
        ("date,hour,y\n2024-01-31,0,1\n2024-01-31,100,1", {}, "2024-01-31"),
        ("date,he,y\n2024-01-31,7,1", {"time": "date,he"}, "2024-01-31T07"),
        ("a,b,c,d,y\n2024,3,2,1,1", {"time": "a,b,c,d"}, "2024-03-02T01"),
        ("2024 3 2 9\n", {"time": [1, 2, 3]}, "2024-03-02"),
        ("year,month,y\n24,3,1", {"time": "year,month", "time_format": "%y %m"}, "2024-03-01"),
    ],
)
def test_other_parts_of_dates(table, text, options, moment):
    assert table(text, **options).time[0] == np.datetime64(moment)


def test_a_measured_hour_is_no_part_of_the_time(table):
    data = table("date,hour,y\n2024-01-01,14,5\n2024-01-02,9,6\n2024-01-03,11,7\n")
    assert data.time_columns == ("date",)


def test_times_that_may_be_serial_dates_get_a_note(table, caplog):
    assert table("time,y\n45301.25,1\n45301.5,2\n").time.tolist() == [45301.25, 45301.5]
    assert "time_format='excel'" in caplog.text


def test_months_may_be_dated_by_serials(table):
    assert table("Month,y\n45292,1\n45323,2\n").time.astype("M8[D]").astype(str).tolist() == [
        "2024-01-01",
        "2024-02-01",
    ]
    assert table("Month,y\n24288,1\n24289,2\n").time.tolist() == [24288, 24289]


def test_padding_makes_no_new_key(table):
    assert set(table("k,y\nweb,1\nweb\0\0,2\n web ,3\n", key="k").keys) == {"web"}


def test_parts_that_make_no_date(table, caplog):
    with pytest.raises(RowError, match="line 4: '2024-13'"):
        table("year,month,y\n2024,11,1\n2024,12,2\n2024,13,3\n")
    with pytest.raises(RowError, match="line 2: 'day 366 of 2023'"):
        table("year,day,y\n2023,366,1\n", time="year,day")
    assert table("year,month,y\n" + "2024,1,5\n" * 31).time is None
    assert "'year', 'month' do not date each row" in caplog.text


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("2024013100", "2024-01-31"),
        ("20240131142359123", "2024-01-31T14:23:59.123"),
        ("1800010100", "2027-01-15T10:48:20"),
        ("2024-01-31T14:00:00Z[UTC]", "2024-01-31T14"),
        ("2024-01-31T14:00-05:00[America/Port-au-Prince]", "2024-01-31T19"),
        ("2024-01-31T14", "2024-01-31T14"),
        ("2024-01-31T14+01", "2024-01-31T13"),
        ("2024-01-31T1405Z", "2024-01-31T14:05"),
        ("20240131T14", "2024-01-31T14"),
        ("2024-01-31 2 PM", "2024-01-31T14"),
        ("2024-W05-3", "2024-01-31"),
        ("2024W053T14:05", "2024-01-31T14:05"),
    ],
)
def test_time_stamps(table, cell, moment):
    assert table(f"time,y\n{cell},1\n").time[0] == np.datetime64(moment)


@pytest.mark.parametrize(
    "cell", ["2024-01-31T14:00+99:99", "2024-01-31T14:00+01:60", "2024-W05-8", "2024-01-31T25", "2024-01-31T14:00[CET]"]
)
def test_impossible_time_stamps(table, cell):
    with pytest.raises(RowError, match=r"line 2: .* is not a date"):
        table(f"time,y\n{cell},1\n")


def test_one_slip_does_not_turn_compact_dates_into_epoch_times(table):
    with pytest.raises(RowError, match="line 6"):
        table("time,y\n" + "".join(f"20240131{hour},1\n" for hour in (20, 21, 22, 23, 25)))


def test_a_key_of_several_columns(table):
    text = "host,metric,y\na,cpu,1\na,mem,2\na|b,c,3\na,b|c,4\n"
    for key in (["host", "metric"], "host,metric"):
        data = table(text, key=key)
        assert data.keys.tolist() == ["a|cpu", "a|mem", r"a\|b|c", r"a|b\|c"]
    assert data.to_pandas().to_csv(index=False, float_format="%g") == text


def test_a_wide_table(table, caplog):
    text = "date,cpu_user,note,cpu_sys,mem,late,\n2024-01-01,1,a,2,3,,\n2024-01-02,4,b,5,6,,\n"
    assert table(text, "*").columns == ("cpu_user", "cpu_sys", "mem", "late")
    assert "passed over 'note'" in caplog.text
    assert table(text, ["mem", "cpu*"]).y.tolist() == [[3, 1, 2], [6, 4, 5]]
    assert table(",a,b\n0,5,6\n1,7,8\n", "*").y.tolist() == [[5, 6], [7, 8]]
    with pytest.raises(InputError, match="no column of numbers fits 'disk"):
        table(text, "disk*")


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("code", ["-99.99", "-999", "9999", "-1", "1e+20"])
def test_a_code_for_missing(table, caplog, code, live):
    text = "t,y\n" + "".join(f"{t},{code if t % 10 == 3 else 400 + t / 7}\n" for t in range(30))
    assert np.flatnonzero(np.isnan(table(text, na=float(code), live=live).y)).tolist() == [3, 13, 23]
    assert not caplog.text
    assert table(text, live=live).y[3] == float(code)
    assert caplog.text.count(f"na='{code}' would read it as missing") == 1


def test_codes_of_text_and_values_that_are_no_codes(table, caplog):
    text = "t;y\n0;M\n1;m\n2;-9,90\n3;inf\n4;1,5\n"
    np.testing.assert_array_equal(table(text, na=["M", "-9,9", "inf"]).y, [np.nan] * 4 + [1.5])
    assert len(table("a,M\nb,2\n", na="M")) == 2
    assert table("t,y\n0,1\n", na="1,000").y.tolist() == [1]
    for values in (range(900, 1000), range(-1, 30), range(-99, 0, 7)):
        table("y\n" + "\n".join(map(str, values)))
    assert not caplog.text


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "second",
    [
        "t,b,a\n2,30,3\n",
        "\ufefft,a,b\n2,3,30\n",
        "B,A,T\n30,3,2\n",
        "c,a,t,b\nx,3,2,30\n",
        "# t,b,a\n2,30,3\n",
        "a,t\n3,2\n",
    ],
)
def test_a_later_header_is_followed_by_name(table, second, live):
    data = table("t,a,b\n0,1,10\n1,2,20\n" + second + "t,a,b\n3,4,40\n", "a", live=live)
    assert (data.time.tolist(), data.y.tolist()) == ([0, 1, 2, 3], [1, 2, 3, 4])


def test_a_later_header_far_down_a_keyed_table(table):
    data = table("host,a,b\n" + "x,1,10\n" * 30_000 + "zone,host,b,a\n" + "z,x,10,1\n" * 30_000, "a", key="host")
    assert (len(data), set(data.y), set(data.keys)) == (60_000, {1}, {"x"})


@pytest.mark.parametrize("before", [2, 400])
def test_a_renamed_field_gets_a_warning(table, caplog, before):
    lines = [json.dumps({"t": t, "latency" if t < before else "latency_ms": 5}) for t in range(before + 3)]
    assert np.isnan(table("\n".join(lines), "latency", live=before > 2).y).sum() == 3
    assert f"line {before + 1} lacks 'latency'" + " but has 'latency_ms'" * (before > 2) in caplog.text
    assert "3 rows lacked 'latency'" in caplog.text
    table("t,y\n0,1\nt,z\n1,2\n")
    assert "line 4 lacks 'y' but has 'z'" in caplog.text


def test_spaces_before_a_quoted_line_break_are_kept(table):
    data = table('k,y,note\n"a  \n b""  \nc",1,"d\ne"  \n"a\n b""\nc",2,\n', key="k")
    assert data.keys.tolist() == ['a  \n b"  \nc', 'a\n b"\nc']


@pytest.mark.parametrize(
    ("text", "line"),
    [("t,y\n0,1\n1,2", 3), ("t,y\n0,1\n", None), ('y,n\n1,a\n2,"b\nc"', 3), ('[{"y": 1}]', None), ('{"y": 1}', 1)],
)
def test_a_last_line_without_its_end_is_marked(text, line):
    with Table(io.BytesIO(text.encode()), Settings()) as table:
        assert [table.unfinished_line for _ in table][-1] == line


def test_settled_settings_read_more_rows_without_a_header(table):
    with Table(io.BytesIO(b"day;host;a;b\n13/02/2024;x;1,5;2\n"), Settings("a", key="host")) as first:
        list(first)
    with Table(io.BytesIO(b"01/03/2024;x;1,234;3\n"), first.settled()) as second:
        (chunk,) = second
    assert (first.has_header, second.has_header) == (True, False)
    assert (chunk.time[0], chunk.keys[0], chunk.y[0]) == (np.datetime64("2024-03-01"), "x", 1.234)


def test_the_rows_feed_a_filter_with_their_zone(table):
    text = "month,y\n" + "".join(f"2024-{month:02}-01,1\n" for month in range(1, 11))
    data = table(text, timezone="Europe/Berlin")
    f = ssm.KalmanFilter(ssm.io.from_formula(LEVEL))
    f.run(data.y, time=data.time)
    assert f.forecast(1).time[0] == dt.datetime(2024, 11, 1, tzinfo=ZoneInfo("Europe/Berlin"))
    assert str(data.to_pandas().index.tz) == "Europe/Berlin"


@pytest.mark.parametrize("option", [{"errors": "ignore"}, {"decimal": ";"}, {"header": -1}, {"timezone": "Mars"}])
def test_a_bad_argument_is_named(table, option):
    with pytest.raises(InputError, match=f"^{next(iter(option))}="):
        table("y\n1\n", **option)


def test_the_flags_of_the_columns(cli):
    text = "year,month,host,metric,y\n2024,1,a,cpu,1\n2024,1,a,mem,-99\n2024,2,a,cpu,3\n2024,2,a,mem,4\n"
    flags = ["-k", "host", "-k", "metric", "-t", "year", "-t", "month", "--na", "-99"]
    rows = cli("filter", "-m", LEVEL, *flags, data=text).rows
    assert [(row["key"], row["time"], row["y"]) for row in rows[:3]] == [
        ("a|cpu", "2024-01-01", "1.0"),
        ("a|mem", "2024-01-01", ""),
        ("a|cpu", "2024-02-01", "3.0"),
    ]
    assert "--time-format dmy or --time-format mdy" in cli("filter", "-m", LEVEL, data="t,y\n01/02/2024,1\n").error


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--interval", "0.5", "--interval", "0.9"], "--interval 0.5 is dropped"),
        (["--snap", "--no-snap"], "--snap is dropped"),
        (["--no-header", "--header", "1"], "--no-header is dropped"),
        (["--option", "lag=1", "--option", "lag=0"], "earlier value of lag is dropped"),
        (["--sheet", "a"], "--sheet has no effect"),
        (["--timezone", "UTC"], "--timezone has no effect"),
    ],
)
def test_no_flag_is_dropped_in_silence(cli, flags, warning):
    result = cli("filter", "-m", LEVEL, "-m", LEVEL, *flags, data="t,y\n0,1\n")
    assert result.status == 0
    assert warning in result.err and "-m " not in result.err
