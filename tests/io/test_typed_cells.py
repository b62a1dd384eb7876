"""A file is parsed before anything is guessed, and a cell that has a type keeps it."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gpgraph import InputError
from gpgraph.io import values
from gpgraph.io.output import write_table
from gpgraph.io.readings import read_nodes
from gpgraph.io.text import FileOptions

AB = "source,target / a,b"


def sheet(name, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(name)
    return name


@pytest.mark.parametrize(
    "nodes",
    [
        'node,remark,v / a,"checked / # 2 replaced",10 / b,"ok",20',
        'node;remark;v / a;"one, two, three /  / % x,y,z / sep=,";10 / b;5" pipe;20',
        'node,"long / remark",v / # a 5" pipe, "open / a,"say ""hi""" ,10 / b, "x,y",20',
        '"node" "remark" "v" / "a" "two / lines" 10 / "b" "" 20',
    ],
)
def test_nothing_inside_quotes_is_a_comment_a_row_or_a_delimiter(nodes, write, load):
    assert load(write("e.csv", AB), write("n.csv", nodes)).y == {"a": 10, "b": 20}


def test_row_names_from_r_and_groups_of_columns(write, load):
    assert load(write("e.csv", AB), write("n.txt", '"w" "v" / "a" 5 1 / "b" 6 2')).y == {"a": 1, "b": 2}
    rows = [["node", "Speed", None], [None, "v", "w"], ["a", 1, 5], ["b", 2, 6]]
    assert load("e.csv", sheet("n.xlsx", rows, ["A1:A2", "B1:C1"])).y == {"a": 1, "b": 2}
    columns = pd.MultiIndex.from_tuples([("Speed", "v"), ("Speed", "w")])
    pd.DataFrame([[1, 5], [2, 6]], pd.Index(["a", "b"], name="place"), columns).to_excel("n.xlsx")
    assert list(load("e.csv", "n.xlsx").data.X.node) == ["a", "b"]


def test_a_stray_quotation_mark_swallows_no_row_and_lines_are_counted_through_line_breaks(write, load):
    with pytest.raises(InputError, match="line 2.*quotation"):
        load(write("e.csv", AB), write("n.csv", 'node,remark,v / a,"checked,10 / b,"ok",20'))
    with pytest.raises(InputError, match="line 4, column 'v'"):
        load("e.csv", write("n.csv", 'node,remark,v / a,"x / y",10 / b,ok,2 m'))


@pytest.mark.parametrize("flags", [{}, {"decimal": ","}])
@pytest.mark.parametrize("name", ["n.xlsx", "n.parquet"])
def test_stored_numbers_are_never_read_as_text(name, flags, write, load):
    frame = pd.DataFrame({"node": ["a", "b"], "remark": ["1,2", ""], "v": [1.234, 2.345]})
    frame.to_excel(name, index=False) if "xlsx" in name else frame.astype({"v": "float32"}).to_parquet(name)
    assert load(write("e.csv", AB), name, **flags).y == {"a": 1.234, "b": 2.345}


def test_text_among_stored_numbers_is_parsed_on_its_own(write, load):
    nodes = sheet("n.xlsx", [["node", "v"], ["a", 1.234], ["b", "2,5"], ["# 3", 1e-7]])
    assert load(write("e.csv", AB + ' / b,"# 3"'), nodes).y == {"a": 1.234, "b": 2.5, "# 3": 1e-7}


@pytest.mark.parametrize("index", [[3, 2, 1, 0], pd.RangeIndex(3, -1, -1), pd.RangeIndex(4)])
def test_a_stored_index_is_the_ids(index, write, load):
    pd.DataFrame({"lanes": [2, 1, 2, 3], "v": [10.0 * k for k in index]}, index).to_parquet("n.parquet")
    assert load(write("e.csv", "0,1 / 1,2 / 2,3"), "n.parquet").y == {"0": 0, "1": 10, "2": 20, "3": 30}


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_formula_that_was_never_computed_is_named(engine, write, load):
    pd.DataFrame({"node": ["a", "b"], "v": [4, "=B2*2"]}).to_excel("n.xlsx", index=False, engine=engine)
    found = load(write("e.csv", AB), "n.xlsx")
    assert found.y == {"a": 4} and "B3 (=B2*2)" in found.notes


def test_merged_values_fill_their_range_but_a_title_stays_one(write, load):
    nodes = sheet("n.xlsx", [["Station"], ["node", "v"], ["a", 7], ["b", None]], ["A1:B1", "B3:B4"])
    assert load(write("e.csv", AB), nodes).y == {"a": 7, "b": 7}


@pytest.mark.parametrize("suffix", ["xlsx", "csv", "parquet"])
@pytest.mark.parametrize("wide", [False, True])
def test_several_levels_of_index_or_of_names(wide, suffix, write, history):
    index = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=2), ["a", "b"]], names=["time", "node"])
    frame = pd.DataFrame({"value": [1.0, 2, 3, 4]}, index)
    getattr(frame.unstack() if wide else frame, f"to_{suffix.replace('xlsx', 'excel')}")(f"r.{suffix}")
    Y = history(write("e.csv", AB), f"r.{suffix}").Y
    assert Y.to_dict("list") == {"a": [1, 3], "b": [2, 4]} and list(Y.index.day) == [1, 2]


@pytest.mark.parametrize("clock", [lambda hour: hour, datetime.time, lambda hour: hour / 24])
def test_stored_dates_beside_hours(clock, write, history):
    rows = [[datetime.datetime(2024, 1, 2), clock(hour), hour] for hour in (6, 18)]
    Y = history(write("e.csv", AB), sheet("r.xlsx", [["date", "hour", "a"], *rows]), dates="mdy").Y
    assert list(Y.index) == list(pd.to_datetime(["2024-01-02 06:00", "2024-01-02 18:00"]))


@pytest.mark.parametrize("readings", ["date,a / 45292.25,1 / 45293.5,2", "date,hour,a / 45292,6,1 / 45293,12,2"])
def test_serial_numbers_under_date(readings, write, history):
    found = history(write("e.csv", AB), write("r.csv", readings))
    assert list(found.Y.index) == list(pd.to_datetime(["2024-01-01 06:00", "2024-01-02 12:00"]))
    assert "serial" in found.notes


@pytest.mark.parametrize(
    ("encoding", "a", "b"),
    [("cp1251", "Уфа", "Омск"), ("gbk", "北京", "上海"), ("cp932", "東京", "大阪"), ("cp1250", "Łódź", "Płock")],
)
@pytest.mark.parametrize("legacy", ["edges", "nodes"])
def test_the_code_page_under_which_the_ids_match(legacy, encoding, a, b, write, load):
    edges = write("e.csv", f"source,target\n{a},{b}\n".encode(encoding if legacy == "edges" else "utf-16"))
    if legacy == "nodes":
        nodes = write("n.csv", f"node,v\n{a},1\n{b},2\n".encode(encoding))
    else:
        nodes = sheet("n.xlsx", [["node", "v"], [a, 1], [b, 2]])
    found = load(edges, nodes)
    assert found.y == {a: 1, b: 2} and set(*found.links) == {a, b}


@pytest.mark.parametrize("units", [",km/h", ",-", "-,[m/s]", "(id),1/s"])
def test_rows_of_units_in_nodes_and_edges(units, write, load):
    edges = write("e.csv", "source,target,length / ,,km / a,b,4")
    found = load(edges, write("n.csv", f"node,v / {units} / a,1 / b,2"), distance="length")
    assert found.y == {"a": 1, "b": 2} and found.links == {("a", "b"): 0.25} and found.notes.count("row of units") == 2


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "ids", [[2**53 + 1, 2**62 + 1, 7], ["007", "1e5", "NA", "1.10", "=a", "-b", 'x,"y"', "two\nlines", "#7"]]
)
def test_ids_survive_every_output(ids, suffix, write):
    write_table(pd.DataFrame({"node": ids, "mean": 0.5}), Path(f"out.{suffix}"))
    assert list(read_nodes(f"out.{suffix}", FileOptions(), None)[1]) == list(map(str, ids))


def placed(readings):
    return "time,a / " + " / ".join(f"{k},{value}" for k, value in enumerate(readings))


@pytest.mark.parametrize("mark", [9999, 999.9, -99, -1, 32767, 1e20, 0, 4000])
def test_placeholders_are_named_and_missing_removes_them(mark, write, history):
    readings = np.random.default_rng(0).normal(60, 10, 300).round(1)
    readings[::50] = mark
    files = write("e.csv", AB), write("r.csv", placed(readings))
    flag = history(*files).notes.split("--missing=")[1].removesuffix(".")
    mended = history(*files, missing=flag)
    assert float(flag) == mark and mended.Y.a.count() == 294 and not mended.notes


@pytest.mark.parametrize("kind", ["normal", "counts", "rain", "skewed", "signs"])
def test_ordinary_readings_get_no_such_note(kind, write, history):
    rng = np.random.default_rng(1)
    readings = {
        "normal": rng.normal(5, 10, 400).round(),
        "counts": rng.poisson(2.5, 400),
        "rain": rng.exponential(5, 400).round(1) * (rng.random(400) < 0.3),
        "skewed": rng.lognormal(3, 1, 400).round(),
        "signs": rng.choice([-1, 1], 400),
    }
    assert not history(write("e.csv", AB), write("r.csv", placed(readings[kind]))).notes


def test_a_placeholder_stands_out_within_its_own_node(write, history):
    rows = " / ".join(f"{k},{9999 if k == 3 else k % 9},{5000 + 300 * k}" for k in range(30))
    assert "--missing=9999" in history(write("e.csv", AB), write("r.csv", f"time,a,b / {rows}")).notes


def test_a_placeholder_among_nodes_and_a_reading_below_a_limit(write, load):
    edges = write("e.csv", "1,2 / 2,3 / 3,4")
    assert "--missing=9999" in load(edges, write("n.csv", "node,v / 1,52 / 2,9999 / 3,48 / 4,61")).notes
    with pytest.raises(InputError, match="'<0,5'.*censored"):
        load(edges, write("n.csv", "node;v / 1;<0,5 / 2;1,5 / 3; / 4;< 2"))
    y, below = values.censored(read_nodes("n.csv", FileOptions(), None)[0], "v")
    np.testing.assert_equal([y, below], [[0.5, 1.5, np.nan, 2], [1, 0, 0, 1]])
