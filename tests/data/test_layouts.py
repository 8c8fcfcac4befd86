"""Layouts, containers, encodings and marks for missing values."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.data.files import containers
from tests.cases import fault

of = sam.Transitions.from_series
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
PLAIN = b"t,v\n0,1.5\n1,2.5\n3,2\n"


def read(content, **options):
    return sam.read_series(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def by_group(series):
    return {name: series.values[series.groups == name].tolist() for name in set(series.groups)}


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def test_two_columns_in_order_are_not_guessed_between():
    with pytest.raises(sam.DataError, match=r"'depth', 'age'.*time="):
        read("depth,age,v\n1,10,3\n2,25,2\n3,31,4\n", value="v")
    with pytest.warns(sam.DataWarning, match=r"'a'.*'b' is in order too"):
        read("a,b,v\n" + "".join(f"{k},{k * k},{k % 3}\n" for k in range(9)), value="v")


@pytest.mark.parametrize("total", ["", "Total,,21\n", "Total,9,21\n"])
def test_a_group_named_once_and_a_total(total):
    text, expected = "pond,t,v\na,0,1\n,1,2\n,2,3\nb,3,4\n,4,5\n,5,6\n" + total, {"a": [1, 2, 3], "b": [4, 5, 6]}
    assert by_group(read(text, group="pond")) == expected
    assert by_group(sam.as_series(pd.read_csv(io.StringIO(text)), time="t", group="pond")) == expected
    assert read(text, where={"pond": "b"}).values.tolist() == [4, 5, 6]
    with pytest.warns(sam.DataWarning, match="2 rows name no group"):
        read("pond,t,v\na,0,1\na,1,2\n,0,3\n,1,4\n", group="pond")


def test_marks_for_missing_values():
    with pytest.raises(sam.DataError, match=r"Line 3.*missing="):
        sam.read_series(fault("vendor.csv"))
    expected = [5, np.nan, 5.2, 5.1, 5.3]
    np.testing.assert_array_equal(sam.read_series(fault("vendor.csv"), missing="#N/A N/A").values, expected)
    table = pd.read_csv(fault("vendor.csv"), keep_default_na=False)
    np.testing.assert_array_equal(sam.as_series(table, time="Date", missing="#N/A N/A").values, expected)
    text = fault("vendor.csv").read_text().replace("#N/A N/A", "-999.0")
    with pytest.raises(sam.DataError, match=r"Line 3: -999.*missing="):
        read(text)
    np.testing.assert_array_equal(read(text, missing=[-999], scale=2).values, np.multiply(expected, 2))
    with pytest.warns(sam.DataWarning, match="row 1.*missing="):
        of([5, -999, 5.2, 5.1], dt=1)
    assert read("v\n990\n995\n999\n985\n").values.max() == 999


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("$183.63", 183.63),
        ("(2.5)", -2.5),
        ("($1,202.50)", -1202.5),
        ("-€4.5", -4.5),
        ("4.5 €", 4.5),
        ("１２．５", 12.5),
    ],
)
def test_money_and_other_digits(cell, number):
    text = f'date,v\n2020-01-01,"{cell}"\n2020-01-02,"{cell}"\n２０２０-01-03,1.25\n'
    assert read(text).values.tolist() == [number, number, 1.25]
    assert of(pd.read_csv(io.StringIO(text)).v, dt=1).v.tolist() == [number, number]


def test_brackets_that_are_no_numbers_and_two_currencies():
    assert read("t,v,se\n(1),(2),(3)\n0,1.5,(0.1)\n1,2.5,(0.2)\n").values.tolist() == [1.5, 2.5]
    with pytest.raises(sam.DataError, match="one currency"):
        read("t,v\n0,$1.5\n1,€2.5\n")


@pytest.mark.parametrize(
    "text",
    [
        "Year,Month,v\n" + "".join(f"{1999 + k // 12},{k % 12 + 1},{k}.5\n" for k in range(24)),
        "v,mon,day,yr\n" + "".join(f"{k}.5,{MONTHS.split(',')[k % 12]},1,{1999 + k // 12}\n" for k in range(24)),
        *(
            f"Year,{header},Annual\n"
            + "".join(f"{1999 + y},{','.join(f'{12 * y + m}.5' for m in range(12))},9\n" for y in (0, 1))
            for header in (MONTHS, ",".join(map(str, range(1, 13))))
        ),
    ],
)
def test_years_and_months_apart(text):
    for series in (read(text), sam.as_series(pd.read_csv(io.StringIO(text)))):
        assert (of(series).w.tolist(), set(of(series).dt)) == ((np.arange(1, 24) + 0.5).tolist(), {1 / 12})


def test_years_across_the_columns():
    table = '"Country Name","Code","1960","1961","1962","1963",\n'
    table += '"Aruba","ABW","1.5","","3","4",\n"Chad","TCD","5","6","7","8",\n'
    text = '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n' + table
    for series in (read(text), sam.as_series(pd.read_csv(io.StringIO(table)))):
        assert (sorted(by_group(series)), of(series).dt.tolist()) == (["Aruba", "Chad"], [2, 1, 1, 1, 1])
    one = read(text, where={"Code": "TCD"})
    assert (one.values.tolist(), one.times[0], one.groups) == ([5, 6, 7, 8], 1960, None)


def test_a_column_for_each_replicate_or_coordinate():
    text = "t,x,y\n0,1,4\n1,2,5\n2,3,6\n"
    with pytest.raises(sam.DataError, match="wide=True"):
        read(text)
    for series in (read(text, wide=True), sam.as_series(pd.read_csv(io.StringIO(text)), time="t", wide=True)):
        assert by_group(series) == {"x": [1, 2, 3], "y": [4, 5, 6]}
    assert of(read(text, value=["x", "y"])).w.tolist() == [[2, 5], [3, 6]]


@pytest.mark.parametrize(
    "content",
    [
        *(module.compress(PLAIN) for module in (gzip, bz2, lzma)),
        zipped(data=PLAIN, Metadata_data="1,2\n"),
        saved(lambda stream: np.save(stream, [[0, 1.5], [1, 2.5], [3, 2]])),
        saved(lambda stream: np.save(stream, np.array([(1.5, 0), (2.5, 1), (2, 3)], [("v", float), ("time", int)]))),
        saved(lambda stream: pd.DataFrame({"t": [0, 1, 3], "v": [1.5, 2.5, 2]}, [7, 4, 9]).to_parquet(stream)),
    ],
    ids=["gzip", "bz2", "xz", "zip", "npy", "records", "parquet"],
)
def test_containers(content):
    assert [part.tolist() for part in of(read(content))] == [[1.5, 2.5], [2.5, 2], [1, 2]]
    with pytest.raises(sam.DataError):
        read(content[: len(content) * 2 // 3])


def test_containers_that_are_refused(monkeypatch):
    with pytest.raises(sam.DataError, match="pickled"):
        read(saved(lambda stream: np.save(stream, np.array([{}, 1], object))))
    with pytest.raises(sam.DataError, match=r"'a', 'b'.*sheet="):
        read(zipped(a=PLAIN, b=PLAIN))
    assert len(read(zipped(a=PLAIN, b=PLAIN), sheet="b")) == 3
    monkeypatch.setattr(containers.stream_within, "__defaults__", (10,))
    for content in (gzip.compress(PLAIN), zipped(a=PLAIN)):
        with pytest.raises(sam.DataError, match="size limit"):
            read(content)


def test_a_stray_cell_in_a_workbook_is_named():
    book = openpyxl.Workbook()
    for row in [["t", "v"], *([k, k / 2] for k in range(5))]:
        book.active.append(row)
    book.active["XFD1048576"] = "x"
    with pytest.raises(sam.DataError, match="stray cell"):
        read(saved(book.save))


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (("北京", "上海"), "gbk"),
        (("Москва", "Киев"), "cp1251"),
        (("Köln", "Gießen"), "cp1252"),
        (("北京上海", "深圳 Zürich"), "gbk"),
    ],
)
def test_a_guessed_encoding_is_named(names, encoding):
    text = "site,t,v\n" + "".join(f"{name},{t},{t}.5\n" for name in names for t in range(3))
    with pytest.warns(sam.DataWarning, match="only a guess"):
        guessed = read(text.encode(encoding), group="site")
    assert guessed.values.tolist() == [0.5, 0.5, 1.5, 1.5, 2.5, 2.5] and len(set(guessed.groups)) == 2
    assert encoding != "cp1252" or set(guessed.groups) == set(names)
    assert set(read(text.encode(encoding), group="site", encoding=encoding).groups) == set(names)
    with pytest.warns(sam.DataWarning, match="not UTF-8"):
        assert read(text.encode() + b"# 5 \xb0C\n", group="site").values.sum() == 9
