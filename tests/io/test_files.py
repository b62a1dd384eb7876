import gzip
import io

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from gpgraph import GPGraphWarning, InputError, read_graph
from gpgraph.io import text, values
from gpgraph.io.output import write_table
from gpgraph.io.readings import read_node_features, read_nodes
from gpgraph.io.text import FileOptions
from tests.io.reading import read_readings, streamed
from tests.reference import close

CLEAN = "source,target,weight\nZürich,007,1.5\n007,NA,2.25\nNA,Genève,1000\n"
EDGES = {("Zürich", "007"): 1.5, ("007", "NA"): 2.25, ("NA", "Genève"): 1000.0}
BODY = CLEAN.split("\n", 1)[1]


def edges_of(graph):
    return {(graph.nodes[i], graph.nodes[j]): weight for (i, j), weight in graph.weights.todok().items()}


@pytest.fixture
def file(tmp_path):
    def write(content, name="file.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def binary(method, **options):
    buffer = io.BytesIO()
    getattr(pd.read_csv(io.StringIO(CLEAN), dtype={"source": str, "target": str}, keep_default_na=False), method)(
        buffer, index=False, **options
    )
    return buffer.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", " ", "   ", "|", " , ")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n# a, b, c\n")},
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000,0"),
    "thousands": CLEAN.replace("1000", '"1,000"'),
    "title": "Roads, rivers, rails\nExported on 1 May\n\n" + CLEAN,
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "no header": BODY,
    "no header, comments": "# made by hand\n% from to weight of each road\n" + BODY.replace(",", "\t"),
    "header in a comment": "# src dst w\n" + BODY.replace(",", " "),
    "synonyms": "From Node,TO_NODE,Weight\n" + BODY,
    "unknown names": "a,b,weight\n" + BODY,
    "index column": ",source,target,weight\n" + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.split())),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": binary("to_excel", startrow=2),
    "parquet": binary("to_parquet"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_gives_the_clean_result(name, file):
    assert edges_of(read_graph(file(VARIANTS[name]), directed=True)) == EDGES


@pytest.mark.parametrize(("encoding", "label"), [("cp1252", "Genève"), ("cp1251", "Екатеринбург")])
def test_a_guessed_code_page_is_announced(encoding, label, file):
    path = file(f"source,target\n{label},b\n".encode(encoding))
    with pytest.warns(GPGraphWarning, match=f"{encoding}.*--encoding"):
        assert read_graph(path).nodes[0] == label
    assert read_graph(path, encoding=encoding).nodes[0] == label


@pytest.mark.parametrize("suffix", ["graphml", "gml"])
def test_graph_markup(suffix, tmp_path):
    path = tmp_path / f"graph.{suffix}"
    getattr(nx, f"write_{suffix}")(nx.DiGraph([(*ends, {"weight": weight}) for ends, weight in EDGES.items()]), path)
    assert edges_of(read_graph(path)) == EDGES
    getattr(nx, f"write_{suffix}")(nx.Graph([(1, 0, {"length": 4.0})]), path)
    with pytest.raises(InputError, match="--distance"):
        read_graph(path)
    assert edges_of(read_graph(path, distance="length")) == {(0, 1): 0.25, (1, 0): 0.25}


def test_matrix_market_and_gal(tmp_path, file):
    matrix = np.array([[0, 2.0, 0], [2.0, 0, 0], [0, 0, 0]])
    scipy.io.mmwrite(tmp_path / "graph.mtx", scipy.sparse.coo_array(matrix))
    close(read_graph(tmp_path / "graph.mtx").adjacency.toarray(), matrix)
    graph = read_graph(file("0 3 map ID\n01 1\n02\n03 0\n\n02 1\n01\n", "graph.gal"))
    assert list(graph.nodes) == ["01", "03", "02"] and graph.num_edges == 1 and graph.adjacency[0, 2] == 1


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("7,8.0\n8,9\n", [7, 8, 9]),
        ("src,dst\n007,7\n", ["007", "7"]),
        ("src,dst\n1.0,1.1\n1.10,1.1\n", ["1.0", "1.10", "1.1"]),
        ("src,dst\n#python,#java\n# a remark\n", ["#python", "#java"]),
        ("src,dst\n9007199254740993,9007199254740992\n", [9007199254740993, 9007199254740992]),
    ],
)
def test_ids(content, labels, file):
    assert list(read_graph(file(content)).nodes) == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("source,target\n", "no edges"),
        ("source,target,length_km\na,b,3\n", "length_km.*--distance"),
        ("source;target;weight\na;b;1,234\n", "--decimal"),
        ("a,b\nc,d\n", "--no-header"),
        ("source,target,weight\na,b,1\n\nb,c,heavy\n", "line 4, column 'weight': 'heavy'"),
        ("source,target,weight\na,b,\n", "line 2.*blank"),
        ("target,weight\na,1.5\nb,2\n", "one column of nodes"),
        ("source,target,weight\na,b,-1\n", "negative"),
        ("source,target,weight\na,b,1,5\nb,c,2,5\n", "line 2.*4 cells"),
        ("source,target\na,b\nc\n", "line 3.*blank"),
        ('source,target\na,b\n"c,d\ne,f\n', "line 3.*quotation"),
        ("source,target,source\na,b,c\n", "more than one"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0\0\0\1\0", "not a text"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (b"PK\x03\x04 no workbook", "xlsx"),
        ("%%MatrixMarket matrix coordinate real general\n9000000000 9000000000 1\n1 2 1\n", "limit"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_refusals_name_the_file_and_the_cause(content, message, file):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        read_graph(file(content))


def test_limits_apply_after_unpacking(file, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 5000)
    with pytest.raises(InputError, match="limit"):
        read_graph(file(gzip.compress(b"1,2\n" * 9000)))


LABELS = st.text("abé #'\",;|=\t-07", min_size=1, max_size=5).map(lambda label: f"n{label}x")


@settings(max_examples=75)
@given(
    st.dictionaries(
        st.tuples(LABELS, LABELS).filter(lambda ends: ends[0] != ends[1]), st.floats(1e-9, 1e9), min_size=1, max_size=6
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_the_reader_returns_what_was_written_or_its_own_error(tmp_path, edges, marks, encoding):
    table = pd.DataFrame([(*ends, weight) for ends, weight in edges.items()], columns=["source", "target", "weight"])
    table.to_csv(tmp_path / "edges.csv", sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    try:
        assert edges_of(read_graph(tmp_path / "edges.csv", directed=True)) == edges
    except InputError as error:
        assert "--decimal" in str(error)


@settings(max_examples=150)
@given(
    st.binary(max_size=30) | st.text('ab12.,;"# \t\n\r\0é-', max_size=40).map(str.encode),
    st.sampled_from([b"", b"source,target,weight\n", b"time,a\n"]),
)
@pytest.mark.filterwarnings("ignore::gpgraph.GPGraphWarning")
def test_garbage_raises_only_the_readers_own_error(tmp_path, body, header):
    (path := tmp_path / "garbage.csv").write_bytes(header + body)
    for read in (
        read_graph,
        lambda p: read_nodes(p, FileOptions(), None)[1],
        read_readings,
    ):
        try:
            assert len(read(path)) > 0
        except InputError as error:
            assert "garbage.csv" in str(error)


@pytest.mark.parametrize("gap", ["", "NA", "NaN"])
def test_the_spelling_of_a_gap_does_not_change_the_decimal_mark(gap, file):
    table, _ = read_nodes(file(f"node;v;w\na;1.234;0,5\nb;{gap};1,5\n"), FileOptions(), None)
    with pytest.warns(GPGraphWarning, match="1.234 is read as 1234"):
        np.testing.assert_equal(values.numbers(table, ["v"])[:, 0], [1234, np.nan])


def test_missing_values(file):
    table, ids = read_nodes(
        file("Speed;ID\n1,5;NA\nn/a;2\n;3\n-;4\n#N/A;5\n−2;6\n-999;7\n"), FileOptions(missing="-999"), None
    )
    assert ids[0] == "NA"
    np.testing.assert_equal(values.numbers(table, [table.find("speed")])[:, 0], [1.5, *[np.nan] * 4, -2, np.nan])


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "%Y%m%dT%H%M"],
)
def test_dates(form, file):
    times = pd.date_range("2024-02-11 13:30", periods=4)
    content = "Date,a\n" + "".join(f"{time:{form}},1\n" for time in times)
    assert list(read_readings(file(content)).index) == list(times)


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("time", ["202401202300", "202401210000"], ["2024-01-20 23:00", "2024-01-21"]),
        ("time", ["202412", "202501"], ["2024-12-01", "2025-01-01"]),
        ("time", ["12.2023", "01.2024"], ["2023-12-01", "2024-01-01"]),
        ("time", ["2024-01-20 18:00 GMT+1", "2024-01-21 18:00 UTC-02:30"], ["2024-01-20 17:00Z", "2024-01-21 20:30Z"]),
        ("time", ["Sat Jan 20 2024 18:00:00 GMT+0100 (Central European Time)"], ["2024-01-20 17:00Z"]),
        ("time", ["2024-01-31 23:00", "2024-01-31 24:00"], ["2024-01-31 23:00", "2024-02-01"]),
        ("time", ["2024-01-20 18:00 EST", "2024-01-20 19:00 EST"], ["2024-01-20 18:00", "2024-01-20 19:00"]),
        ("time", ["20.01.2024 18.00", "20.01.2024 18.30"], ["2024-01-20 18:00", "2024-01-20 18:30"]),
        ("Year,Month,Day", ["2024,1,31", "2024,2,1"], ["2024-01-31", "2024-02-01"]),
        ("time", ["2023 SEP", "2023 OCT"], ["2023-09-01", "2023-10-01"]),
        ("time", ["15/06/49", "15/06/51", "15/06/89"], ["1949-06-15", "1951-06-15", "1989-06-15"]),
        ("time", ["15 Jun 60", "15 Jun 05"], ["1960-06-15", "2005-06-15"]),
        ("time", ["31122023", "1012024"], ["2023-12-31", "2024-01-01"]),
        ("date", ["311299", "010100"], ["1999-12-31", "2000-01-01"]),
        ("time", ["2023.09", "2023.1", "2024.01"], ["2023-09-01", "2023-10-01", "2024-01-01"]),
        ("time", ["2023Q4", "2024-Q1"], ["2023-10-01", "2024-01-01"]),
        ("time", ["Q2 2023"], ["2023-04-01"]),
        ("time", ["2023M5"], ["2023-05-01"]),
        ("time", ["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ("time", ["Nov-22", "Dec-22", "Jan-23"], ["2022-11-01", "2022-12-01", "2023-01-01"]),
        ("time", [f"2024-01-13 0{h}:00-0{h + 1}:00" for h in (1, 2, 3)], [f"2024-01-13 0{h}:00" for h in (1, 2, 3)]),
        ("time", [f"2024-01-13 0{h}:00-05:00" for h in (1, 2, 3)], [f"2024-01-13 0{h + 5}:00Z" for h in (1, 2, 3)]),
        ("time", ["2024-01-13 18:00-05:00"], ["2024-01-13 23:00Z"]),
        ("time", ["2024-01-13 07:00-09:00", "2024-01-13 16:00-18:00"], ["2024-01-13 07:00", "2024-01-13 16:00"]),
        ("time", ["31/12/99 2000", "01/01/00 2000"], ["1999-12-31 20:00", "2000-01-01 20:00"]),
        ("time", ["15 Jun 60 2000", "15 Jun 05 2000"], ["1960-06-15 20:00", "2005-06-15 20:00"]),
        ("time", ["1940 Jun 15", "2060 Jun 15"], ["1940-06-15", "2060-06-15"]),
        ("time", ["31/01/2300"], ["2300-01-31"]),
        ("month", ["202405"], ["2024-05-01"]),
        ("year,month", ["2023,12", "2024,1"], ["2023-12-01", "2024-01-01"]),
        ("date,hour", ["2024-01-31,9", "2024-01-31,24"], ["2024-01-31 09:00", "2024-02-01"]),
    ],
)
def test_dates_as_loggers_write_them(header, cells, expected, file):
    frame = read_readings(file(f"{header},a\n" + "".join(f"{cell},1\n" for cell in cells)))
    assert list(frame.index) == list(map(pd.Timestamp, expected)) and list(frame) == ["a"]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("week,a,b", ["202401", "202402"]),
        ("t,year,month", ["1.2000"]),
        ("t,a,b", ["2023.08", "2024.25"]),
        ("step,a,b", ["42005", "42006"]),
        ("time,a,b", ["1012000", "1022000", "1032000"]),
    ],
)
def test_numbers_that_resemble_months_stay_numbers(header, cells, file):
    content = f"{header}\n"
    frame = read_readings(file(content + "".join(f"{cell},2024,2\n" for cell in cells)))
    assert list(frame.index) == list(map(float, cells))


def test_seasons_count_from_their_start_and_mere_names_are_announced(file):
    frame = read_readings(file("time,a\n1999-00,1\n2000-01,2\n"))
    assert list(frame.index) == [1999, 2000]
    with pytest.warns(GPGraphWarning, match="no dates or numbers"):
        frame = read_readings(file("time,a\nJan-30,1\nJan-31,2\nFeb-01,3\n"))
    assert frame.index[0] == "Jan-30"


def test_month_ends_are_no_years_and_a_stated_order_wins(file):
    with pytest.warns(GPGraphWarning, match="no dates or numbers"):
        read_readings(file("time,a\nJan-31,1\nFeb-28,2\nMar-31,3\nApr-30,4\n"))
    frame = read_readings(file("date,a\n200101,1\n200102,2\n"), dates="ymd")
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=2))


def test_a_stream_keeps_its_offsets_through_the_end_of_summer_time():
    times = pd.date_range("2024-11-02 22:00", periods=9, freq="h", tz="America/New_York")
    content = "time,a\n" + "".join(f"{time.isoformat(' ', 'minutes')},1\n" for time in times)
    with pytest.warns(GPGraphWarning, match="offset from UTC"):
        assert list(streamed(content.encode()).index) == list(times)


def test_a_short_year_that_may_come_first_and_mixed_zone_names_are_not_guessed(file):
    path = file("time,a\n24-01-28,1\n24-02-04,2\n")
    with pytest.raises(InputError, match="--dates ymd"):
        read_readings(path)
    assert read_readings(path, dates="ymd").index[1] == pd.Timestamp("2024-02-04")
    with pytest.raises(InputError, match="no time"):
        read_readings(file("time,a\n2024-03-09 9:00 EST,1\n2024-03-10 9:00 EDT,2\n"))


def test_numbered_edges_and_repeated_distances(file):
    path = file("id,a,b\n1,7,8\n2,8,9\n")
    with pytest.raises(InputError, match="--ends a,b"):
        read_graph(path)
    assert sorted(read_graph(path, None, ends=("a", "b")).nodes) == [7, 8, 9]
    assert read_graph(file("from,to,km\na,b,10\na,b,10\na,b,20\n"), distance="km").weights.max() == 0.1


def test_ambiguous_dates_need_the_flag(file):
    path = file("time,a\n01/02/2024,1\n01/03/2024,2\n")
    with pytest.raises(InputError, match="--dates"):
        read_readings(path)
    assert list(read_readings(path, dates="dmy").index.month) == [2, 3]


@pytest.mark.parametrize(
    "content", ["t,a,7.0\n1,1.5,\n2,,4\n", "Time;Station;Reading\n1;a;1,5\n2;7;4\n"], ids=["wide", "long"]
)
def test_wide_long_and_streamed_readings_agree(content, file):
    expected = pd.DataFrame({"a": [1.5, np.nan], "7": [np.nan, 4.0]}, [1, 2])
    for frame in (read_readings(file(content)), streamed(content.encode("utf-16"))):
        pd.testing.assert_frame_equal(frame, expected, check_names=False)


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,Zürich\n2024-01-13,23:00,1\n2024-01-14,0:00,2\n".encode(),
        "Date,Time,site,pm\n2024-01-13,23:00,Zürich,1\n2024-01-14,00:00,Zürich,2\n".encode(),
        ",Values\ntime,Zürich\n2024-01-13 23:00,1\n2024-01-14,2\n".encode(),
        "when,Zürich\n2024-01-13 23:00,1\n2024-01-14,2\n".encode("cp1252"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_untidy_readings_from_a_file_or_a_stream(content, file):
    expected = {"Zürich": {pd.Timestamp("2024-01-13 23:00"): 1, pd.Timestamp("2024-01-14"): 2}}
    assert read_readings(file(content)).to_dict() == expected
    assert streamed(content).to_dict() == expected


def test_a_stream_needs_a_header():
    with pytest.raises(InputError, match="no header"):
        streamed(b"1,2.5,3\n2,2.5,4\n")


@pytest.mark.parametrize("units", [",°C,°C", "UTC,[mm],"])
def test_a_row_of_units_is_left_out_with_a_note(units, file):
    with pytest.warns(GPGraphWarning, match="line 2.*units"):
        frame = read_readings(file(f"time,a,b\n{units}\n1,2,3\n"))
    assert frame.to_dict() == {"a": {1: 2}, "b": {1: 3}}


@pytest.mark.parametrize("first", ["north,fast", "north,NA"])
def test_a_node_with_no_number_is_no_row_of_units(first, file):
    assert list(read_nodes(file(f"node,speed\n{first}\nsouth,3\n"), FileOptions(), None)[1]) == ["north", "south"]


def test_remarks_are_left_out_with_a_note(file):
    with pytest.warns(GPGraphWarning, match="Remarks"):
        frame = read_readings(file("time,a,b,Remarks\n1,,NA,\n2,3,,checked\n"))
    assert list(frame) == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,place,pm\n1,a,2\n1,b,3\n", "--node one of 'place'"),
        ("station,2023,2024\na,1,2\n", "transpose"),
        ("time,node,pm,ozone\n1,a,2,3\n", "'pm', 'ozone'.*--value"),
        ("time,node\n1,a\n", "no readings"),
        ("time,Zürich,Genève\n1,2,3\n".encode() + b"2,3,4\xe9\n", "line 3.*not UTF-8"),
    ],
)
def test_unclear_readings_are_refused(content, message, file):
    with pytest.raises(InputError, match=message):
        read_readings(file(content))


@pytest.mark.parametrize("content", ["a,x,2\nb,y,3\n", "value,feature,node,note\n2,x,a,\n3,y,b,ok\n"])
def test_node_features_in_any_order_or_with_no_header(content, file):
    found = read_node_features(file(content), FileOptions(), pd.Index(["a", "b"]))
    assert [list(each) for each in found] == [["a", "b"], [0, 1], [2, 3]]


def test_classes_that_differ_only_in_case_get_a_note(file):
    table, _ = read_nodes(file("node,kind\n1,town\n2,Town\n3,city\n"), FileOptions(), None)
    with pytest.warns(GPGraphWarning, match="'town', 'Town'"):
        values.labels(table, "kind")


def test_labels_never_run_as_formulas(tmp_path):
    frame = pd.DataFrame({"node": ["=1+1", "@a", "-x", "-3", "007", "a\x1b[2J", "#N/A"], "mean": -1.0})
    write_table(frame, tmp_path / "out.csv")
    write_table(frame, tmp_path / "out.xlsx")
    written = [line.split(",")[0] for line in (tmp_path / "out.csv").read_text().split()[1:]]
    assert written == ["'=1+1", "'@a", "'-x", "-3", "007", r"a\x1b[2J", "#N/A"]
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:]
    assert {cell.data_type for cell in cells} == {"s"} and cells[0].value == "=1+1"
