"""MkDocs hooks. The README is a page of the site, and its table of pages is the navigation.

Each exported name gets a page from its docstring, and a link to a file outside docs/, such as an
example, leads to a listing of that file.
"""

import inspect
import re
from itertools import groupby
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, InclusionLevel

import mrest_plugin
from mrest_plugin.analysis.faults.detector import FaultReport
from mrest_plugin.analysis.faults.diagnosis import Diagnosis
from mrest_plugin.mhe.settings import MultirateMHESettings

ROOT = Path(__file__).parents[1]
README_PAGE = "overview.md" if (ROOT / "docs/index.md").exists() else "index.md"
LINK_TO_PAGE = re.compile(r"\[([^\]]+)\]\(docs/([\w/-]+\.md)\)")
LINK_TO_SOURCE = re.compile(r"\]\(\.\./([\w/.-]+\.py)\)")
NAME_IN_CODE = re.compile(r"(?<!\[)`(\w+)`")
OWN_PROPERTIES = {"Report", "_Growing"}  # decorators that griffe would take for a method's
COMPANIONS = {"FaultDetector": [FaultReport, Diagnosis], "MultirateMHE": [MultirateMHESettings]}


class AsWritten(griffe.Extension):
    """Show our own kinds of property as properties, and arguments that share an entry as one."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if OWN_PROPERTIES & {str(decorator.value) for decorator in func.decorators}:
            attribute = griffe.Attribute(func.name, docstring=func.docstring, lineno=func.lineno)
            attribute.labels.add("property")
            func.parent.set_member(func.name, attribute)

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda entry: entry.description or entry.name)
                section.value = [_joined(*entries) for _, entries in groups]


def on_config(config: Any) -> None:
    options = config.plugins["mkdocstrings"].config.handlers["python"]["options"]
    options["extensions"] = [f"{__file__}:AsWritten"]
    sections = _manual_table()
    listed = {page for entries in sections.values() for entry in entries for page in entry.values()}
    if others := sorted({page.name for page in ROOT.glob("docs/*.md")} - listed):
        sections["More"] = others
    sections["Names"] = [{name: f"reference/{name}.md"} for name in mrest_plugin.__all__]
    config.nav = [{title: pages} for title, pages in sections.items()]
    config.nav.insert(0 if README_PAGE == "index.md" else 1, {"Overview": README_PAGE})


def on_files(files: Any, config: Any) -> None:
    readme = re.sub(r"\]\((?!https?:|#)", "](../", _read("README.md")).replace("](../docs/", "](")
    pages = {README_PAGE: readme}
    for name in mrest_plugin.__all__:
        pages[f"reference/{name}.md"] = _reference(name)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))

    texts = (page.content_string for page in files.documentation_pages())
    for path in {path for text in texts for path in LINK_TO_SOURCE.findall(text)}:
        listing = f"# {path}\n\n````python\n{_read(path)}````\n"
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{path}.md", content=listing, inclusion=unlisted))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = LINK_TO_SOURCE.sub(r"](\1.md)", markdown)
    markdown = markdown.replace("](../README.md", f"]({README_PAGE}")
    return NAME_IN_CODE.sub(_linked, markdown) if page.file.src_uri == "api.md" else markdown


def _manual_table() -> dict[str, list[Any]]:
    """Return the pages in each column of the table under the README's heading "Manual"."""
    lines = _read("README.md").partition("\n## Manual\n")[2].partition("\n## ")[0].splitlines()
    rows = [line.strip().split("|")[1:-1] for line in lines if line.startswith("|")]
    return {
        title.strip(): [{label: page} for label, page in LINK_TO_PAGE.findall("".join(cells))]
        for title, *cells in zip(*rows, strict=True)
    }


def _reference(name: str) -> str:
    """Return a name's page. The results or settings that belong to it are on it too."""
    exported = getattr(mrest_plugin, name)
    companions = COMPANIONS.get(name, [])
    if inspect.isfunction(exported):
        companions = [exported.__globals__.get(exported.__annotations__.get("return"))]
    page = f"::: mrest_plugin.{name}\n"
    for companion in filter(inspect.isclass, companions):
        if companion.__module__.startswith("mrest_plugin."):
            page += f"\n::: {companion.__module__}.{companion.__name__}\n    options:\n"
            page += "      heading_level: 2\n      merge_init_into_class: false\n"
            page += "      members: false\n" if companion is MultirateMHESettings else ""
    return page


def _joined(first: Any, *others: Any) -> Any:
    if others:  # the signature has their defaults
        first.name, first.value = ", ".join(entry.name for entry in (first, *others)), None
    return first


def _linked(code: re.Match[str]) -> str:
    name = code[1]
    return f"[`{name}`](reference/{name}.md)" if name in mrest_plugin.__all__ else code[0]


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")
