import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests import reference

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_make_parametrize_id(val, argname):
    """Keeps bytes out of test ids: archives hold the time of their making, and parallel workers must agree on ids."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def graph():
    return reference.random_graph(30, seed=0)


@pytest.fixture
def public_data():
    if "GPGRAPH_DATA" not in os.environ:
        pytest.skip("set GPGRAPH_DATA to the folder of public data sets (docs/data.md)")
    return Path(os.environ["GPGRAPH_DATA"])


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a scratch folder, checks its exit status, and returns what it printed."""
    from gpgraph.cli.app import invoke

    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        capsys.readouterr()
        returned = invoke([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
