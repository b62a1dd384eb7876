from tests.reference import python

HEAVY = [
    "torch",
    "gpytorch",
    "pyro",
    "sklearn",
    "numba",
    "matplotlib",
    "networkx",
    "joblib",
    "scipy.stats",
    "geopandas",
    "plotly",
]


def test_a_bad_file_is_refused_before_anything_heavy_is_imported(tmp_path):
    files = {
        "edges.csv": "source,target\na,b\nb,c\n",
        "nodes.csv": "node,v,kind\na,1,x\nb,2 m,x\nc,3,x\n",
        "readings.csv": "time,y,z\n1,2,3\n2,3,4\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    lines = [
        "regress edges.csv nodes.csv --target v",
        "classify edges.csv nodes.csv --target kind",
        "panel edges.csv readings.csv",
        "track edges.csv readings.csv",
    ]
    code = (
        f"import os, sys; from gpgraph.cli.app import invoke; os.chdir({str(tmp_path)!r}); "
        f"print([invoke(line.split()) for line in {lines}], [name for name in {HEAVY} if name in sys.modules])"
    )
    assert python(code).strip() == "[2, 2, 2, 2] []"
