"""Everything that a newcomer is told to run: the docs' examples, the tutorials and the configs."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from gpgraph.cli.app import invoke
from manual import tutorials
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CONFIGS = {path.stem: path for path in sorted((ROOT / "configs").glob("*.yaml"))}
PUBLIC = [name for name, path in CONFIGS.items() if "GPGRAPH_DATA" in path.read_text()]
FIRST_LINES = 40  # of a public table of times


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(scope="session")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert invoke(["demo", str(folder), "--cv", "2"]) == 0
    return folder


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") + blocks(page, "console")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_a_pages_examples_run(page, cli, demo_files):
    """`console` blocks are gpgraph commands, run after the demo; `python` blocks share one namespace."""
    shutil.copytree(demo_files, "gpgraph-demo")
    Path("configs").symlink_to(ROOT / "configs")
    for line in "".join(blocks(page, "console")).replace("\\\n", "").splitlines():
        assert "Note:" not in cli("", *shlex.split(line.removeprefix("gpgraph"), comments=True)).err
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize("script", tutorials.SCRIPTS, ids=lambda script: script.stem)
def test_a_tutorial_runs_quietly_and_draws(script):
    page = tutorials.rendered(script) / f"{script.stem}.md"
    assert page.read_text().startswith("# ") and list(page.parent.glob("*.png"))
    assert not re.search(r"\bnan\b", "".join(blocks(page, "text")), re.I)


def run_config(path, cli, *flags):
    printed = cli("run", path, *flags)
    written = pd.read_csv(re.search(r"Wrote:.*?(\S+\.csv)", printed.out)[1])
    assert len(written) and written.notna().all(axis=None)
    assert not printed.err


def test_the_example_configs(cli):
    """In the order of their needs: the demo writes the files, and regress the model that others read."""
    first = ["demo", "regress"]
    for name in first + [name for name in CONFIGS if name not in first + PUBLIC]:
        run_config(CONFIGS[name], cli, *(["--cv", 2] if name in [*first, "classify"] else []))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_data_configs(name, public_data, cli):
    """On the real files, but with fewer folds, eigenvectors and times. Accuracy is tested in tests/public."""
    config = yaml.safe_load(CONFIGS[name].read_text())
    for key, most in {"cv": 2, "rank": 100, "learn": 16}.items():
        if key in config:
            config[key] = min(config[key], most)
    for key in {"readings", "features"} & set(config):
        lines = Path(os.path.expandvars(config[key])).read_text().splitlines(keepends=True)
        config[key] = f"{key}.csv"
        Path(config[key]).write_text("".join(lines[:FIRST_LINES]))
    Path("job.yaml").write_text(yaml.safe_dump(config))
    run_config("job.yaml", cli)
