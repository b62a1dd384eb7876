"""A bad file is refused at once, which means before any slow library has been imported."""

import json

from tests.reference import python

SLOW = [
    *("torch", "gpytorch", "pyro", "sklearn", "numba", "joblib", "networkx", "matplotlib", "plotly"),
    *("scipy.sparse", "scipy.linalg", "scipy.special", "scipy.spatial", "scipy.stats"),
    *("pyarrow.parquet", "openpyxl", "geopandas", "charset_normalizer", "psutil"),
]
FILES = {
    "edges.csv": "source,target\na,b\nb,c\n",
    "ragged.csv": "source,target\na,b\nb,c,d\n",
    "negative.csv": "source,target,weight\na,b,1\nb,c,-1\n",
    "lengths.csv": "source,target,km\na,b,1\nb,c,2\n",
    "nodes.csv": "node,v,mistyped,kind\na,1,1,x\nb,2,2 m,x\nc,3,3,x\n",
    "readings.csv": "time,a,b\n1,2,3\n2,3,4\n",
    "mistyped.csv": "time,a,b\n1,2,3\n2,3,4 m\n",
    "dates.csv": "time,a,b\n01/02/2024,2,3\n01/03/2024,3,4\n",
    "strangers.csv": "time,y,z\n1,2,3\n2,3,4\n",
}
# Each command line, and words from its refusal.
REFUSALS = {
    "regress ragged.csv nodes.csv --target v": "3 cells",
    "regress negative.csv nodes.csv --target v": "negative",
    "regress lengths.csv nodes.csv --target v": "--distance",
    "regress edges.csv nodes.csv --target mistyped": "'2 m'",
    "regress edges.csv nodes.csv --target speed": "no column",
    "classify edges.csv nodes.csv --target kind": "kind",
    "fill negative.csv readings.csv": "negative",
    "fill edges.csv mistyped.csv": "'4 m'",
    "fill edges.csv dates.csv": "--dates",
    "panel edges.csv strangers.csv": "share no node",
    "track edges.csv strangers.csv": "share no node",
    "track ragged.csv readings.csv": "3 cells",
}
SCRIPT = """
    import contextlib, io, json, os, sys
    from gpgraph.cli.app import invoke

    os.chdir(sys.argv[1])
    for line in sys.argv[2:]:
        with contextlib.redirect_stderr(io.StringIO()) as message, contextlib.redirect_stdout(io.StringIO()):
            status = invoke(line.split())
        print(json.dumps([status, message.getvalue(), list(sys.modules)]))
"""


def test_a_bad_file_is_refused_before_anything_slow_is_imported(tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)
    results = map(json.loads, python(SCRIPT, tmp_path, *REFUSALS).splitlines())
    for (line, words), (status, message, modules) in zip(REFUSALS.items(), results, strict=True):
        assert status == 2 and words in message, line
        assert [name for name in SLOW if name in modules] == [], line
