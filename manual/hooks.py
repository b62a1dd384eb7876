"""MkDocs hooks. They add the generated pages, and redirect links so that the pages also work as plain files."""

import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT))

from manual import reference, tutorials  # noqa: E402

# A link that leaves the docs folder, as in ../../tutorials/1_first_regression.py.
_OUTSIDE = re.compile(r"\]\(((?:\.\./)*)\.\./(tutorials|configs|README)([^)#]*)")
# A link to a source file, which the site does not hold.
_SOURCE = re.compile(r"\[[^\]]*\]\((?:\.\./)+((?:tests|benchmarks|gpgraph)/[^)]*)\)")


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Tutorials"] += [f"tutorials/{path.stem}.md" for path in tutorials.SCRIPTS]
    sections["Equations"] += sorted(f"equations/{path.name}" for path in (ROOT / "docs" / "equations").glob("*.md"))
    sections["Reference"].insert(1, "reference/flags.md")
    sections["Reference"].insert(2, "reference/configs.md")
    sections["Python API"] += list(reference.api_pages())


def on_files(files, config):
    pages = {"index.md": _first_page(), "reference/flags.md": reference.flags(), "reference/configs.md": _configs()}
    pages |= reference.api_pages()
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    for script in tutorials.SCRIPTS:
        for made in tutorials.rendered(script).iterdir():
            files.append(File.generated(config, f"tutorials/{made.name}", abs_src_path=str(made)))
    return files


def on_page_markdown(markdown, **_):
    markdown = _SOURCE.sub(r"`\1`", markdown)
    return _OUTSIDE.sub(lambda link: f"]({link[1]}{_in_site(link[2], link[3])}", markdown)


def _in_site(folder, rest):
    if folder == "README":
        return "index.md"
    if folder == "configs":
        return "reference/configs.md" + (f"#{Path(rest).stem}" if rest.strip("/") else "")
    return f"tutorials/{Path(rest).stem if rest.strip('/') else tutorials.SCRIPTS[0].stem}.md"


def _first_page():
    text = (ROOT / "README.md").read_text()
    return re.sub(r"\]\((tutorials|configs)", r"](../\1", text).replace("](docs/", "](")


def _configs():
    parts = ["# Example configs\n\nThese are the files in the repository's `configs` folder, for `gpgraph run`."]
    for path in sorted((ROOT / "configs").glob("*.yaml")):
        parts.append(f"## {path.stem}\n\n```yaml\n{path.read_text()}```")
    return "\n\n".join(parts)
