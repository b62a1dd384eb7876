"""Runs a tutorial, and writes it as a Markdown page with what each cell printed and drew."""

import contextlib
import hashlib
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jupytext

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted((ROOT / "tutorials").glob("*.py"))


def rendered(script):
    """The folder with the tutorial's page and pictures. It is run again only if it or the package has changed."""
    digest = hashlib.sha256()
    for path in [script, Path(__file__), *sorted((ROOT / "gpgraph").rglob("*.py"))]:
        digest.update(path.read_bytes())
    folder = ROOT / "build" / "tutorials" / f"{script.stem}-{digest.hexdigest()[:12]}"
    if not folder.exists():
        with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory() as page:
            done = subprocess.run([sys.executable, __file__, script, page], cwd=work, capture_output=True, text=True)
            if done.returncode or done.stderr:
                raise RuntimeError(f"{script.name} failed or warned:\n{done.stderr}")
            for stale in folder.parent.glob(f"{script.stem}-*"):
                shutil.rmtree(stale)
            shutil.copytree(page, folder)
    return folder


def _run(script, page):
    namespace = {"__name__": "__main__"}
    parts = []
    shown = set()
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("](../docs/", "](../"))
            continue
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(cell.source, namespace)
        parts.append(f"```python\n{cell.source}\n```")
        if printed.getvalue():
            parts.append(f"```text\n{printed.getvalue()}```")
        for picture in sorted(set(Path().glob("*.png")) - shown):
            name = f"{script.stem}-{picture.name}"
            shutil.copy(picture, page / name)
            parts.append(f"![{picture.stem}]({name})")
            shown.add(picture)
    (page / f"{script.stem}.md").write_text("\n\n".join(parts) + "\n")


if __name__ == "__main__":
    _run(Path(sys.argv[1]), Path(sys.argv[2]))
