"""`read_series`: every form gives the clean series, or an error that names the option."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sam_jax as sam
from sam_jax.data.files import access as files
from tests.cases import public

DATES = [datetime.date(1994, 1, 3), datetime.date(1994, 1, 4), datetime.date(1994, 1, 13), datetime.date(1994, 2, 1)]
VALUES = [1203.5, 998.25, np.nan, 1010.0]


def table(header="date,value", row="{d:%Y-%m-%d},{v}", missing="", number=str, end="\n", order=1):
    rows = [row.format(d=d, v=missing if np.isnan(v) else number(v)) for d, v in zip(DATES, VALUES, strict=True)]
    return end.join([header] * bool(header) + rows[::order]) + end


def read(content, **options):
    return sam.read_series(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def german(v):
    return f"{v:,.2f}".translate(str.maketrans(",.", ".,"))


def workbook(*sheets):
    book = openpyxl.Workbook()
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{k}")
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SHEET = [
    ["Rates"],
    [],
    ["Date", "Value"],
    *([d, None if np.isnan(v) else v] for d, v in zip(DATES, VALUES, strict=True)),
]
FORMS = {
    **{
        f"encoding {e}": table("date,größe €").encode(e)
        for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    **{f"line end {end!r}": table(end=end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {s!r}": table(f"date{s}value", f"{{d}}{s}{{v}}", "NA") for s in (";", "\t", " ", "   ", "|", " , ")},
    **{f"missing {m}": table(missing=m) for m in (".", "NA", "N/A", "#N/A", "ND", "-")},
    **{
        f"date {form}": table(row=f'"{{d:{form}}}",{{v}}')
        for form in ("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d 12:00 AM")
    },
    "unpadded": table(row="{d.day}.{d.month}.{d.year},{v}"),
    "zones": table(row="{d}T01:30:00+01:30,{v}"),
    "date and clock": table("date clock value", "{d} 00:00 {v}", "NA"),
    "decimal comma": table("date;value", "{d};{v}", number=german),
    "quoted decimal comma": table(row='{d},"{v}"', number=german),
    "decimal comma and spaces": table("", "{d} {v}", "NA", number=german),
    "thousands": table(row='{d},"{v}"', number="{:,}".format),
    "spaced thousands": table("date;value", "{d};{v}", number=lambda v: f"{v:,}".replace(",", "\u00a0")),
    "percent": table(number="{} %".format),
    "titles and notes": 'Rates, "daily\n1994,\n# made up\n\n'
    + table("Date,Value\n,USD")
    + ",\nSource: none, 1995\nMean,3\n",
    "no header": table(""),
    "newest first": table(order=-1),
    "untidy names": table("  DATE , Value ,", "{d},{v},"),
    "row numbers": ",date,value\n" + "".join(f"{k},{row}\n" for k, row in enumerate(table("").split())),
    "value first": table("value,note,date", "{v},ok,{d}"),
    "stated separator": "sep=;\n" + table("date;value", "{d};{v}"),
    "workbook": workbook(SHEET, [["notes"]]),
}


@pytest.mark.filterwarnings("ignore:.*only a guess. Windows-1252")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_series(form):
    series = read(FORMS[form])
    np.testing.assert_array_equal(series.values, VALUES)
    np.testing.assert_array_equal(series.times, np.array(DATES, "datetime64[D]"))


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ("1994-11 1994-12 1995-01", 1 / 12),
        ("199411 199412 199501", 1 / 12),
        ("Nov-99 Dec-99 Jan-00", 1 / 12),
        ("1994Q3 1994Q4 1995Q1", 1 / 4),
        ("31.1.1994 28.2.1994 31.3.1994", 1 / 12),
        ("1990 1992 1994", 2),
        ("1-Jan-38 1-Jan-68 1-Jan-98", 30),
    ],
)
def test_calendar_steps_are_exact(times, step):
    series = read("".join(f"{time},{k}.5\n" for k, time in zip((1, 7, 3), times.split(), strict=True)))
    v, _, dt = sam.Transitions.from_series(series)
    assert (v.tolist(), dt.tolist()) == ([1.5, 7.5], [step, step])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1.5\n2.5\n", [1.5, 2.5]),
        ("rate\n1,5\n2,25\n", [1.5, 2.25]),
        ("x\n1\nNA\n3\n", [1, np.nan, 3]),
        ("x\n1\n\n3\n", [1, 3]),
    ],
)
def test_one_column(content, values):
    series = read(content)
    np.testing.assert_array_equal(series.values, values)
    assert series.times is None


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("d,v\n2/1/1962,2\n1/2/1962,1\n", "ambiguous.*--date-format", {"date_format": "%m/%d/%Y"}, [1, 2]),
        ("t;v\n1;1.234\n2;2.345\n", "--decimal", {"decimal": ","}, [1234, 2345]),
        ('t,v\n1,"1,234"\n2,"2,345"\n', "--decimal", {"decimal": ","}, [1.234, 2.345]),
        ("t\tv\n1\t987\n2\t1.023\n", "--decimal", {"decimal": ","}, [987, 1023]),
        ("3,5\n2,7\n4,1\n", "--sep", {"sep": "none"}, [3.5, 2.7, 4.1]),
        ("t,a,b\n1,2,3\n2,3,4\n", "'a', 'b'.*--value", {"value": " B "}, [3, 4]),
        ("year,day,v\n1,2,3\n2,1,4\n", "'year', 'day'.*--time", {"time": "day", "value": 3}, [4, 3]),
        ("v\n1\n2\n\n4\n", "--blank", {"blank": "missing"}, [1, 2, np.nan, 4]),
        ("date,v\n34338,2\n34337,1\n", "--date-format", {"date_format": "excel"}, [1, 2]),
        ("t,v\n1994.11,1\n1994.12,2\n1995.01,3\n1995.02,4\n", "--date-format", {"date_format": "%Y.%m"}, [1, 2, 3, 4]),
        (workbook(SHEET, [[1], [2]]), "--sheet", {"sheet": "s1"}, [1, 2]),
    ],
)
def test_what_is_ambiguous_is_an_error_that_its_option_settles(content, message, option, values):
    with pytest.raises(sam.DataError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **option).values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(missing="oops"), "Line 4: 'oops'"),
        (table().replace("1203.5", "12o3"), "Line 2: '12o3'"),
        (table().replace("1010.0", "1010.0*"), "Line 5"),
        (table().replace("1994-02-01", "1994-02-30"), "Line 5.*calendar"),
        (table().replace("1994-01-03", "1994-O1-03"), "Line 2"),
        (table().replace("1994-01-04", ""), "Line 3.*missing"),
        (table().replace("1203.5", "1,203.5"), "Line 2 has 3 cells"),
        (table(number=lambda v: str(v).replace(".", ",")), "Line 2 has 3 cells"),
        ("d,v\n13/1/1962,1\n1/13/1962,2\n", "order of day and month"),
        ("v\n1\n2\noops\n", "Line 4"),
        ("t,v\nabout 0,1\n1,2\n2,3\n3,1\n", "Line 2"),
        ("t,v\n,1\n1,2\n2,3\n3,1\n", "Line 2"),
        ("time,v\n1,\n2,\n", "hold the values"),
        ("", "no numbers"),
        (b"\x1f\x8b\x08\x00\x00\x00\x01\x02", "neither text"),
        (b"PK\x03\x04 broken", "not a readable"),
    ],
)
def test_damage_is_reported_with_its_line(content, message):
    with pytest.raises(sam.DataError, match=message):
        read(content)


@pytest.mark.parametrize(("until", "count"), [("1994-01-03 12:00", 2), ("1994-01-03", 3), ("1994Q1", 4), (1994, 5)])
def test_a_last_time_counts_to_its_end(until, count):
    times = ["1994-01-03 06:00", "1994-01-03 12:00", "1994-01-03 23:00", "1994-03-31 23:00", "1994-12-31 23:00"]
    rows = "".join(f"{time},1.5\n" for time in [*times, "1995-01-01 00:00"])
    assert len(read("time,v\n" + rows, until=until).values) == count


def test_options():
    series = read(table(), since="1994-01-04", until="1994-01", scale=2, time_unit="day")
    np.testing.assert_array_equal(series.values, [1996.5, np.nan])
    assert sam.Transitions.from_series(read(table(), time_unit="days")).dt.tolist() == [1, 28]
    with pytest.warns(sam.DataWarning, match="rows are absent"):
        assert sam.Transitions.from_series(read(table()), dt=0.5).dt.tolist() == [0.5, 1]
    panel = read("id,dose,t,v\na,0.0,0,1\nb,0,0,5\na,0,1,2\nb,0,1,6\nb,1,2,7\n", group="id", where={"dose": 0})
    assert sam.Transitions.from_series(panel).w.tolist() == [2, 6]


def test_the_size_limit(tmp_path):
    with open(path := tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(files.MAX_BYTES + 1)
    with pytest.raises(sam.DataError, match="size limit"):
        sam.read_series(path)
    with pytest.raises(sam.DataError, match="size limit"):
        files.read_all(io.StringIO("1\n" * 99), limit=100)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=9),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
    st.booleans(),
)
def test_a_written_series_comes_back_or_is_refused(values, marks, header):
    (sep, decimal), text = marks, ""
    for k, value in enumerate(values):
        text += f"{2000 + k}{sep}{repr(value).replace('.', decimal)}\n"
    try:
        series = read(f"year{sep}x\n" * header + text)
    except sam.DataError as error:
        assert "--decimal" in str(error)
    else:
        assert series.values.tolist() == values


@given(st.text('0123456789,;.\t -/:"#\nNAQe', max_size=60))
def test_any_text_is_a_series_or_a_data_error(text):
    try:
        series = read(text)
    except sam.DataError:
        return
    assert 0 < len(series) <= text.count("\n") + 1


def iso(text):
    return np.datetime64(text)


def bank_date(text):
    return np.datetime64(datetime.datetime.strptime(text, "%d-%b-%y"))


@pytest.mark.parametrize(
    ("name", "sep", "time", "columns", "options", "count"),
    [
        ("fedfunds_monthly.csv", ",", iso, (0, 1), {}, 833),
        ("fred_DGS10_dots.csv", ",", iso, (0, 1), {}, 14_736),
        ("fred_DGS3MO_blanks.csv", ",", iso, (0, 1), {}, 11_644 - 488),
        ("bundesbank_usd_eur.csv", ";", iso, (0, 1), {}, None),
        ("boe_bank_rate_excel.csv", ",", bank_date, (0, 1), {}, 258),
        ("wildebeest_serengeti.csv", ",", float, (0, 1), {"value": "nhat"}, 12),
        ("great_tit_wytham.csv", ";", float, (0, 1), {}, 27),
        ("bactgrowth_replicates.csv", "\t", float, (3, 4), {"group": ["strain", "replicate", "conc"]}, 2232),
    ],
)
def test_public_files_match_a_plain_reading(name, sep, time, columns, options, count):
    with open(public(name), encoding="utf-8-sig") as text:
        rows = [[row[j] for j in columns] for row in csv.reader(text, delimiter=sep) if len(row) > columns[1]]
    expected = [(time(t), float(v.replace(",", "."))) for t, v in rows if t[:1].isdigit() and v not in ("", ".")]
    series = sam.read_series(public(name), **options)
    seen = ~np.isnan(series.values)
    assert sorted(zip(series.times[seen], series.values[seen], strict=True)) == sorted(expected)
    assert seen.sum() == (count or len(expected))
