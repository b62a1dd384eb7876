"""Offsets, zones, and the hour that the clocks repeat."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

from gpgraph import InputError
from tests.io.reading import streamed

AB = "source,target / a,b"
AUTUMN = pd.date_range("2024-10-27 01:00", periods=8, freq="30min", tz="Europe/Berlin")


def autumn(layout, form="%Y-%m-%d %H:%M"):
    wide = pd.DataFrame({"time": AUTUMN.strftime(form), "a": range(8), "b": range(10, 18)})
    by_node = wide.melt("time", var_name="node", ignore_index=False)
    tables = {
        "wide": wide,
        "by node": by_node,
        "by time": by_node.sort_index(kind="stable"),
        "newest first": wide[::-1],
    }
    return (tables | {"by the clock": wide.sort_values("time", kind="stable")})[layout].to_csv(index=False)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M %Z"])
@pytest.mark.parametrize("layout", ["wide", "by node", "by time", "newest first", "by the clock"])
def test_both_showings_of_an_hour_are_kept(layout, form, write, history):
    files = write("e.csv", AB), write("r.csv", autumn(layout, form))
    with pytest.raises(InputError, match="--timezone"):
        history(*files)
    Y = history(*files, timezone="Europe/Berlin").Y
    assert list(Y.index) == list(AUTUMN) and list(Y.b - Y.a) == [10] * 8 and list(Y.a) == list(range(8))


@pytest.mark.parametrize("layout", ["wide", "by time"])
def test_and_in_a_stream(layout):
    Y = streamed(autumn(layout).encode(), timezone="Europe/Berlin")
    assert list(Y.index) == list(AUTUMN) and list(Y.b) == list(range(10, 18))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("20240330T1200+0100", "20240331T1200+0200"),
        ("202403301200+01", "202403311200+02"),
        ("2024-03-30T12:00:00.000+01:00[Europe/Berlin]", "2024-03-31T10:00Z"),
        ("Sat Mar 30 12:00:00 +0100 2024", "Sun Mar 31 12:00:00 +0200 2024"),
        ("30/03/2024 12:00 PM +01:00", "31/03/2024 5:00 AM -05:00"),
    ],
)
def test_two_offsets(first, second, write, history):
    Y = history(write("e.csv", AB), write("r.csv", f"time,a / {first},1 / {second},2")).Y
    assert list(Y.index) == list(pd.to_datetime(["2024-03-30 11:00Z", "2024-03-31 10:00Z"]))


@pytest.mark.parametrize(
    ("second", "zone", "message"),
    [
        ("2024-03-31 02:30", "Europe/Berlin", "line 3.*never came"),
        ("2024-03-31 12:00+02:00", None, "line 2.*no offset.*--timezone"),
        ("2024-03-31 12:00 EDT", "Europe/Berlin", "line 3.*did not show"),
        ("2024-03-31 12:00", "Berlin", "not known"),
    ],
)
def test_times_that_cannot_be_placed(second, zone, message, write, history):
    with pytest.raises(InputError, match=message):
        history(write("e.csv", AB), write("r.csv", f"time,a / 2024-03-30 12:00,1 / {second},2"), timezone=zone)


def test_a_night_shift_is_a_span(write, history):
    found = history(write("e.csv", AB), write("r.csv", "time,a / 2024-01-13 22:00-06:00,1 / 2024-01-14 22:00-06:00,2"))
    assert found.Y.index[0] == pd.Timestamp("2024-01-13 22:00") and "span" in found.notes


@pytest.mark.parametrize("source", ["r.csv", "-"])
def test_track_writes_dates_as_dates_and_names_placeholders(source, write, cli, monkeypatch):
    days = pd.date_range("2024-03-28", periods=6).strftime("%Y-%m-%d")
    content = pd.DataFrame({"date": days, "a": [*np.arange(5.0), 9999], "b": 2.5}).to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content.encode()))))
    write("r.csv", content)
    printed = cli("track", write("e.csv", AB), source, "--learn", 1, "--timezone", "Europe/Berlin")
    assert list(pd.read_csv(io.StringIO(printed.out)).time.unique()) == list(days) and "--missing=9999" in printed.err
