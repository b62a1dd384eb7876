"""Readings from a file or a stream on their own, as the commands read them beside a graph."""

import io

import pandas as pd

from gpgraph.io import readings
from gpgraph.io.stream import Stream
from gpgraph.io.text import FileOptions


def read_readings(path, lenient=False, **options):
    table = readings.read_timed_table(path, FileOptions(**options), None, lenient)
    where = readings.node_column(table, None)
    return readings.to_wide(table, readings.times_of(table, None, where), where, None)


def stream(content, **options):
    return Stream(io.BufferedReader(io.BytesIO(content)), FileOptions(**options), None, None, None)


def streamed(content, **options):
    return pd.concat(stream(content, **options))
