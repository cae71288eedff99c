"""Tables as other programs export them must give the right fit, or a refusal that names the cause."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_connectors.formats.text import SecondTableError, Splitter, decoder_for
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.io.spec import SourceSpec
from tests.support import command, fitted, job, least_squares, plant, write_job

ROWS = [(a, b, 5 + 2 * a + 3 * b) for a, b in ((i % 7 + 1, i * 5 % 11 + 1) for i in range(30))]
SUMS = [sum(column) for column in zip(*ROWS, strict=True)]
RECORDS = [dict(zip("aby", row, strict=True)) for row in ROWS]
FRAME = pd.DataFrame(RECORDS)


def body(form="{a},{b},{y}", rows=ROWS):
    lines = (
        form(i, a, b, y) if callable(form) else form.format(i=i, a=a, b=b, y=y) for i, (a, b, y) in enumerate(rows)
    )
    return "".join(f"{line}\n" for line in lines)


def solved(folder, data, name="t.csv", target="y", model=None, **source):
    (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return ssqp.solve(job(folder / name, target=target, source=source, model=model or {}))


def assert_right(result, names=("a", "b"), scales=(1, 1)):
    assert (result.rows["used"], list(result.coefficients)) == (30, list(names))
    np.testing.assert_allclose(fitted(result), [2 / scales[0], 3 / scales[1], 5], atol=1e-7)


PLAIN, SPACED, SHOPS = f"a,b,y\n{body()}", body("{a} {b} {y}"), "shop,a,b,y\n" + body("shop {i},{a},{b},{y}")
SECOND = body(rows=[(12 * a, b, 400 - 9 * a) for a, b, _ in ROWS[:5]])
READ = {
    "backslash quotes": "note,a,b,y\n" + body(r'"said \"hi\", then left",{a},{b},{y}'),
    "one backslash quote": "note,a,b,y\n"
    + body(lambda i, a, b, y: ('"5\\", or so"' if i == 9 else "x") + f",{a},{b},{y}"),
    "escaped delimiter": "note,a,b,y\n" + body(r"left\, right,{a},{b},{y}"),
    "a path that ends in a backslash": "note,a,b,y\n" + body(r'"C:\data\",{a},{b},{y}'),
    "a space before a quote": "a, note, b, y\n" + body('{a}, "one, two", {b}, {y}'),
    "an optional last cell": "a,b,y,note\n" + body(lambda i, a, b, y: f"{a},{b},{y}" + ",checked" * (a == 1)),
    "a usual last cell": "a,b,y,note\n" + body(lambda i, a, b, y: f"{a},{b},{y}" + ",checked" * (a > 1)),
    "a last cell that no row has": f"a,b,y,note\n{body()}",
    "an index that only the header has": f",a,b,y\n{body()}",
    "a note with no heading": "a,b,y\n" + body(lambda i, a, b, y: f"{a},{b},{y}" + ",checked" * (a == 1)),
    "row names from R": '"a" "b" "y"\n' + body('"{i}" {a} {b} {y}'),
    "200 comments": "# note 1 on the method\n" * 200 + PLAIN,
    "a megabyte of comments": "# it's a \"long, long; story\n" * 40_000 + PLAIN,
    "comments as wide as the table": f"# one,two,three\n#1,2,3\na,b,y\n# 9,9,9\n{body()}#7,7,7\n  # the end\n",
    "a row of labels commented out": SHOPS + "# shop 99,1,1,900\n",
    "remarks after rows": "a,b,y\n" + body(lambda i, a, b, y: f"{a},{b},{y}" + " # odd, but true" * (i % 2)),
    "labels that begin with #": "colour,a,b,y\n" + body("#ff00{i:02}x,{a},{b},{y}"),
    "a commented header and units": f"# Station 4\n#a b y\n#m s kg\n{SPACED}",
    "2,000 titles": "".join(f"Note {k} on how it was done\n" for k in range(2000)) + PLAIN,
    "a title of three words": f"Daily plant readings\na b y\n{SPACED}",
    "a title of three cells": f"Readings, north plant, daily\n{PLAIN}",
    "a wider title": f"TOA5,north,CR1000,x,y,z\n{PLAIN}",
    "a line of units": f"a b y\n(m) (s) (kg)\n{SPACED}",
    "keys and values first": f"station,De Bilt\nlat,52.1\nlon,5.2\nheight,2\n\n{PLAIN}",
    "a table of one row first": f"lat,lon,height\n52.1,5.2,2\n\n{PLAIN}",
    "tabs and spaces together": "a\tb   y\n" + body("{a}\t{b}   {y}"),
    "row names under an indented header": "    a b y\n" + body("r{i} {a} {b} {y}"),
    "a bad cell in the first row": f"a b y\n1 err 3\n{SPACED}",
    "notes with numbers below": f"a b y\n{SPACED}\nSee also page\nFigure 2 applies\nsince May 2020\n",
    "many notes below": PLAIN + "\n" + "Source: the office of statistics\n" * 20,
    "a header on each page": f"a,b,y\n{body(rows=ROWS[:9])}a,b,y\n{body(rows=ROWS[9:])}",
    "a total": SHOPS + "Total,{},{},{}\n".format(*SUMS),
    "a total, a mean and a note": SHOPS + "\nGRAND TOTAL:,1,2,3\nAverage,4,6,1\nSource: ONS, 2020\n",
    "a total with no label": SHOPS + ",{},{},{}".format(*SUMS),
    "a total with no column of labels": PLAIN + "{},{},{}\n".format(*SUMS),
    "a total first": "shop,a,b,y\nTotal,{},{},{}\n".format(*SUMS) + body("shop {i},{a},{b},{y}"),
    "subtotals": "shop,a,b,y\n"
    + body("n,{a},{b},{y}", ROWS[:2])
    + "North Total,3,7,37\n"
    + body("s,{a},{b},{y}", ROWS[2:])
    + "South Total,1,1,1\nGrand Total,4,8,38\n",
    "JSON after a preface": json.dumps([{"page": 1}, RECORDS]),
    "a level called Total": "sex,a,b,y\n" + body(lambda i, a, b, y: f"{['Men', 'Women', 'Total'][i % 3]},{a},{b},{y}"),
    "currencies": "a,b,y\n" + body("${a}.00,{b} €,EUR {y}"),
    "currencies with decimal commas": "a;b;y\n" + body("{a},00 €;{b},0;{y}"),
    "a pandas index": FRAME.to_csv(),
    "an index saved twice": FRAME.reset_index().to_csv(),
    **{f"JSON by {form}": FRAME.to_json(orient=form) for form in ("records", "columns", "index", "split", "table")},
    "JSON under a key": json.dumps({"data": RECORDS}, indent=1),
    "JSON under two keys": json.dumps({"ok": True, "result": {"fields": [{"id": "a"}], "records": RECORDS}}) + "\n",
    "JSON lists by column": json.dumps({"units": {"a": "m"}, "hourly": FRAME.to_dict("list")}),
    "JSON lists by row": json.dumps([["a", "b", "y"], *ROWS]),
    "JSON objects over several lines": "".join(json.dumps(own, indent=2) for own in RECORDS),
    "JSON amounts": json.dumps([own | {"a": f"${own['a']}.00"} for own in RECORDS]),
    "mostly empty lists": "".join(json.dumps(own | {"tags": [3] * (own["a"] == 1)}) + "\n" for own in RECORDS),
}


@pytest.mark.parametrize("form", READ)
def test_an_export_is_read(tmp_path, form):
    assert_right(solved(tmp_path, READ[form]), ("#a", "b") if "commented header" in form else ("a", "b"))


@pytest.mark.parametrize(
    ("text", "cause", "mend"),
    [
        ("a,b,y\n" + body("{a},{b},{y},{i}"), "has 3 names, and line 2 has 4 cells", {"row_names": False}),
        ("a,b,y\n" + body("r{i},{a},{b},{y}"), "row_names", {"row_names": True}),
        ("shop,a,b,y\n" + body("s{i},{a},{b},{y},9"), "row_names", {"row_names": False}),
        (f"{PLAIN}\nAnnual figures\na,b,y\n{SECOND}", "line 32: another table", {"table": 1}),
        (f"a,b,y\n{SECOND}\nFigures, 2020\n{PLAIN}", "another table", {"table": 2}),
        (f"{PLAIN}\nAnnual figures\n{SECOND}", "another table", {"table": 1}),
        (f"{PLAIN}\nSummary\nn,mean,sd\n30,3.2,1.1\n", "another table", {"table": 1}),
        (f"{PLAIN}y,b,a\n{SECOND}", "another table", {"table": 1}),
        (f"p,q\n1,2\n3,4\n5,6\n\n{PLAIN}", "no column 'y'|another table", {"table": 2}),
        (f"a,b,y\n{body(rows=ROWS[:9])}\nPage two\na,b,y\n{body(rows=ROWS[9:])}", "another table", {"table": "all"}),
        (f"Plant,North,Daily\n{PLAIN}", "line 2 could be", {"skip": 1, "header": True}),
        (json.dumps({"train": RECORDS, "test": RECORDS[:3]}), "'train' and 'test'", {"table": "train"}),
        (json.dumps([own | {"y": f"{own['y']},0"} for own in RECORDS]), "decimal", {"decimal": ","}),
    ],
    ids=range(13),
)
def test_a_refusal_names_the_key_that_mends_it(tmp_path, text, cause, mend):
    with pytest.raises(ssqp.InputError, match=cause):
        solved(tmp_path, text)
    assert_right(solved(tmp_path, text, **mend))


@pytest.mark.parametrize("delimiter", ";\t,")
def test_a_point_that_may_group_thousands_is_asked_about(tmp_path, delimiter):
    text = "a;b;y\n" + body(lambda i, a, b, y: f"{300 * a:,};{b};{y}".replace(",", "."))
    with pytest.raises(ssqp.InputError, match="the point may mark decimals or thousands"):
        solved(tmp_path, text.replace(";", delimiter))
    assert_right(solved(tmp_path, text.replace(";", delimiter), decimal=","), scales=(300, 1))


def test_such_a_point_is_also_found_past_the_first_lines(tmp_path):
    with pytest.raises(ssqp.InputError, match="the point may mark"):
        solved(tmp_path, "a;y\n" + "900;1\n800;2\n" * 300_000 + "1.200;3\n")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("$1,200.50", 1200.5), ("-$5", -5), ("$-5", -5), ("($1,200)", -1200), ("$ (7.25)", -7.25), ("12.5%", 0.125),
        ("-3 %", -0.03), ("1 200 000", 1.2e6), ("12,34,567", 1234567), ("1'200.5", 1200.5), ("R$ 9", 9), ("9 kr.", 9),
        ("USD 1,200,000", 1.2e6), ("5-", -5), ("−1d2", -100), ("1e-2%", 1e-4), ("1,200", None), ("$", None),
        ("5 kg", None), ("1,2,3", None), ("$1.2M", None),
    ],
)  # fmt: skip
def test_amounts(cell, value):
    np.testing.assert_allclose(Cells().numbers(pa.array([cell, "x", None])), [value or np.nan, np.nan, np.nan])


@pytest.mark.parametrize("header", ["country,2019,2020,2021", "Country Name,2010,2015,2016", ",2021,2020,2019"])
def test_a_header_of_years(tmp_path, header):
    *names, target = header.split(",")[1:]
    text = f"World figures\n\n{header}\n" + body("land {i},{a},{b},{y}")
    assert_right(solved(tmp_path, text, target=target), names)
    with pytest.raises(ssqp.InputError, match="another table"):
        solved(tmp_path, f"{text}\n{header}\n" + body("land {i},{b},{a},{y}"), target=target)


@pytest.mark.parametrize("text", ["\n\n", "a,b,y\n", "# one\n# two\n"])
def test_a_file_without_rows(tmp_path, text):
    with pytest.raises(ssqp.InputError, match="holds no rows"):
        solved(tmp_path, text)


def test_rows_of_years_are_not_a_header(tmp_path):
    result = solved(tmp_path, body(lambda i, a, b, y: f"{2000 + a},{2001 + a + b % 2}"), target=-1)
    assert result.rows["used"] == 30


def zipped(data):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/t.csv", data)
        archive.writestr("README.txt", "notes")
    return held.getvalue()


PACKED = {
    **{f"bz2 {level}": lambda data, level=level: bz2.compress(data, level) for level in (1, 5, 9)},
    **{f"gzip {level}": lambda data, level=level: gzip.compress(data, level) for level in (0, 1, 9)},
    **{f"zstd {level}": lambda data, k=level: pa.Codec("zstd", k).compress(data, asbytes=True) for level in (-5, 22)},
    "zstd after a skippable frame": lambda data: b"\x50\x2a\x4d\x18\0\0\0\0" + pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "xz": lzma.compress,
    "zip": zipped,
    "gzip twice": lambda data: gzip.compress(gzip.compress(data)),
    "bz2 in two streams": lambda data: bz2.compress(data[:99]) + bz2.compress(data[99:]),
}


@pytest.mark.parametrize("form", PACKED)
def test_each_compression_at_each_level(tmp_path, form):
    assert_right(solved(tmp_path, packed := PACKED[form](PLAIN.encode())))
    with pytest.raises(ssqp.InputError, match="is not a whole"):
        solved(tmp_path, packed[:-20])


@pytest.mark.slow
def test_compressed_standard_input_and_a_compressed_parquet_file(tmp_path):
    path = write_job(tmp_path / "job.toml", job("-"))
    done = command("run", path, "--json", stdin=gzip.compress(json.dumps({"data": RECORDS}).encode()))
    assert json.loads(done.stdout)["rows"]["used"] == 30
    with pytest.raises(ssqp.InputError, match="holds a Parquet file"):
        solved(tmp_path, gzip.compress(FRAME.to_parquet()))


def workbook(rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place], book.active[place].number_format = value, "0.00"
    book.save(held := io.BytesIO())
    return held.getvalue()


@pytest.mark.parametrize("claimed", ["A1:C11", "A1:B31", "A1", "A1:XFD1048576"])
def test_a_sheet_s_stored_dimension_is_not_trusted(tmp_path, claimed):
    with (
        zipfile.ZipFile(io.BytesIO(workbook([list("aby"), *ROWS]))) as old,
        zipfile.ZipFile(held := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:C31"', f'ref="{claimed}"'.encode()))
    assert_right(solved(tmp_path, held.getvalue(), "t.xlsx"))


@pytest.mark.parametrize(
    "ending", ["\nAnnual figures\na,b,y\n1,1,1\n2,2,2\n", "Total,1,2,3\n", ",900000,900000,900000\n"]
)
def test_the_end_of_a_long_table_in_several_lanes(tmp_path, ending):
    frame, path = plant(60_000), tmp_path / "t.csv"
    path.write_text(
        frame.rename(index="row {}".format).to_csv(index_label="name") + ending.replace("a,b,y", "name,a,b,c,y")
    )
    path.write_text(
        path.read_text().replace("1,1,1\n2,2,2\n", "x,1,1,1,1\nz,2,2,2,2\n").replace(",1,2,3\n", ",1,2,3,4\n")
    )
    path.write_text(path.read_text().replace(",900000\n", ",900000,900000\n"))
    tables = job(path, run={"workers": 3, "engine": "local"})
    if "Annual" in ending:
        with pytest.raises(ssqp.InputError, match="line 60002: another table"):
            ssqp.solve(tables)
        tables["source"]["table"] = 1
    np.testing.assert_allclose(fitted(ssqp.solve(tables)), least_squares(frame), atol=1e-9)


@given(st.lists(st.integers(0, 400), max_size=12))
def test_a_break_and_a_total_are_found_wherever_blocks_end(cuts):
    def chunks(text):
        decoder = decoder_for(SHOPS.encode(), True, SourceSpec(uri="-"), "t")
        data = text.encode()[decoder.data_start :]
        edges = sorted({0, len(data), *(max(0, len(data) - cut) for cut in cuts)})
        blocks = (data[start:stop] for start, stop in pairwise(edges))
        return list(Splitter(decoder, "t", None, 0, 1).chunks(blocks))

    with pytest.raises(SecondTableError, match="line 32"):
        chunks(f"{SHOPS}\nAnnual\nshop,a,b,y\nx,1,2,3\nz,4,5,6\n")
    found = [
        own.text for chunk in chunks(f"{SHOPS}Total,1,2,3\nx,4,5,6\nTotal,7,8,9\n") for own in chunk.faults.values()
    ]
    assert found == ["Total,7,8,9"]


FORMS = [
    "title", "wide title", "comments", "inner comments", "units", "years", "labels", "notes", "escapes", "spaced",
    "optional", "unnamed", "row names", "total", "second", "footer", "currency", "percent", "grouped", "whole", "index",
    "trailing", "bz2",
]  # fmt: skip
CAUSES = "decimal|row_names|another table|could be|no header|does not have|delimiter"


def export(rng, delimiter, decimal, forms):
    """A table's text, its columns' names, and the values that the text means."""
    count, spaces = int(rng.integers(12, 60)), delimiter == " "
    values = np.round(rng.uniform(-1, 1, (count, 3)) * [5000, 90, 3000] + [4000, 0, 0], 0 if "whole" in forms else 2)
    names = ["2019", "2020", "2021"] if "years" in forms else ["cost", "share", "sales"]

    def number(value, column):
        text = format(value, ("," if "grouped" in forms else "") + (".0f" if "whole" in forms else ".2f"))
        text = text.translate(str.maketrans(",.", ".,")) if decimal == "," else text
        return f"€{text}" if "currency" in forms and not column else text + "%" * ("percent" in forms and column == 1)

    def line(cells):
        escaped = [cell.replace('"', '\\"' if "escapes" in forms else '""') for cell in cells]
        quoted = [f'"{cell}"' if delimiter in cell or '"' in cell else cell for cell in escaped]
        return (delimiter + " " * ("spaced" in forms)).join(quoted) + delimiter * ("trailing" in forms)

    def row(k, own, label):
        cells = [number(value, j) for j, value in enumerate(own)]
        cells[1:1] = [f'a "b"{delimiter} c' if k % 3 else "plain"] * ("notes" in forms)
        cells += ["checked"] * ("optional" in forms and k % 4 == 1) if "unnamed" not in forms else [str(k % 3)]
        return line(
            [str(k)] * ("index" in forms and not spaces) + [label] * bool({"labels", "row names"} & forms) + cells
        )

    header = [
        names[0],
        *["note"] * ("notes" in forms),
        *names[1:],
        *["remark"] * ({"optional"} == forms & {"optional", "unnamed"}),
    ]
    header = [""] * ("index" in forms and not spaces) + ["shop"] * ("labels" in forms) + header
    lines = [row(k, own, f"s{k}") for k, own in enumerate(values)]
    if "inner comments" in forms:
        lines[4:4] = [f"# {lines[0]}", "#"]
    lines[:0] = [line(header), *[line(["(u)"] * len(header))] * ("units" in forms)]
    lines[:0] = [" ".join(["Plant", *["north", "daily", "raw", "sales", "list", "here"]][: len(header)])] * (
        "wide title" in forms
    )
    lines[:0] = ["Report of 2020", ""] * ("title" in forms) + [f"# step {k}, of; many" for k in range(99)] * (
        "comments" in forms
    )
    lines += [row(0, values.sum(axis=0), "Total")] * ("total" in forms)
    lines += ["", "Annual", line(header), *(row(k, 9 * own, "s") for k, own in enumerate(values[:4] % 70))] * (
        "second" in forms
    )
    lines += ["", "Source: the office"] * ("footer" in forms)
    data = "\n".join([*lines, ""]).encode()
    return bz2.compress(data, 3) if "bz2" in forms else data, names, values / [1, 100 if "percent" in forms else 1, 1]


@settings(max_examples=300)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."), (" ", ".")]),
    st.sets(st.sampled_from(FORMS), max_size=7),
)
@pytest.mark.slow
def test_any_mix_of_forms_gives_the_same_fit_or_names_the_cause(tmp_path_factory, seed, marks, forms):
    # A cell more at the start and a cell less at the end make a table that is valid as it stands.
    forms -= {"optional"} if "row names" in forms else set()
    data, names, values = export(np.random.default_rng(seed), *marks, forms)
    try:
        result = solved(tmp_path_factory.mktemp("mix"), data, target=names[2])
    except ssqp.InputError as error:
        result = str(error)
    if isinstance(result, str):
        assert re.search(CAUSES, result)
        assert forms & {"unnamed", "row names", "second", "grouped"} or (marks[0] == " " and "optional" in forms)
        return
    assert list(result.coefficients) == names[:2]
    expected = least_squares(pd.DataFrame(values, columns=names), names[2])
    np.testing.assert_allclose(fitted(result), expected, rtol=1e-6, atol=1e-6)


def test_a_ruled_block_of_settings_is_not_fitted(tmp_path):
    rule, readings = "--------,-----", [10 + k % 7 for k in range(70)]
    lines = [rule, "firmware, 3.1", "readings, 70", "latitude, 48.2", rule, "time,temp"]
    (tmp_path / "t.csv").write_text(
        "\n".join([*lines, *(f"2025-03-01 10:{k // 60:02}:{k % 60:02},{value}" for k, value in enumerate(readings))])
    )
    result = ssqp.solve(job(tmp_path / "t.csv", target="temp", model={"features": []}))
    assert (result.rows["used"], result.intercept) == (70, pytest.approx(13))
    assert "skip = 5" in result.model["notes"][0]


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["50,000", "1,478,000"], [5e4, 1_478_000]), (["50,000", "1,5"], [np.nan] * 2), (["50,000", "7"], [np.nan, 7])],
)
def test_one_amount_shows_what_the_others_commas_mean(cells, values):
    np.testing.assert_array_equal(Cells().numbers(pa.array(cells)), values)


def test_a_percent_sign_among_the_units_is_no_percentage(tmp_path):
    (tmp_path / "t.csv").write_text("\n".join(["humidity,load", "%,kW", *(f"{k},{2 * k}" for k in range(40, 90))]))
    result = ssqp.solve(job(tmp_path / "t.csv", target="load"))
    assert result.coefficients["humidity"] == pytest.approx(2)
    assert "percent" not in str(result.model["notes"])
