"""A Sphinx extension: a page for each demo, and reference pages for the names in api.md.

As plain files, the manual links to the demos' scripts. On the site those links lead to their pages.
"""

import re
from pathlib import Path

import jupytext
from sphinx.application import Sphinx

import firegoee

DOCS = Path(__file__).parents[1]
DEMO_LINK = re.compile(r"\]\(\.\./demos/(\w+)\.py\)")
NAME = re.compile(r"^\| [`*]([\w.]+)[`*] \|", re.MULTILINE)
RESULT_MODULES = {
    "Cycle": "_adaptivity.records",
    "Fit": "_fitting.fit",
    "Limit": "_limits.check",
    "Reduction": "_reduction.record",
    "SavedRun": "_storage.saved",
    "Step": "_records",
}


def demo_page(name: str) -> str:
    first, *cells = jupytext.read(DOCS.parent / f"demos/{name}.py", fmt="py:percent").cells
    parts = [first.source, f"![The demo's result](../images/{name}.png)"]
    for cell in cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
    return "\n\n".join([*parts, f"[Download {name}.py](../../demos/{name}.py)\n"])


def reference_entry(name: str) -> str:
    if name in RESULT_MODULES:
        members = (
            "" if name in ("Limit", "Reduction") else ":members:"
        )  # those of a tuple only have numbers
        return f".. autoclass:: firegoee.{RESULT_MODULES[name]}::{name}()\n   {members}"
    if name.startswith("plots."):
        return f".. autofunction:: firegoee.plots::{name.removeprefix('plots.')}"
    thing = getattr(firegoee, name)
    if not isinstance(thing, type):
        return f".. autofunction:: firegoee::{name}"
    is_constructed = "Parameters\n" in (thing.__doc__ or "")
    options = ":members:\n   :inherited-members: BaseException\n   :special-members: __call__"
    return f".. autoclass:: firegoee::{name}{'' if is_constructed else '()'}\n   {options}"


def reference_pages() -> dict[str, str]:
    pages = {}
    for section in (DOCS / "api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        entries = map(reference_entry, NAME.findall(section))
        head = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: firegoee"
        pages[title.split()[0].lower()] = "\n\n".join([head, *entries]) + "\n"
    return pages


def demos() -> list[str]:
    return DEMO_LINK.findall((DOCS / "gallery.md").read_text("utf-8"))


def write_pages(app: Sphinx) -> None:
    pages = {f"{name}.md": demo_page(name) for name in demos()}
    pages |= {f"{name}.rst": text for name, text in reference_pages().items()}
    (folder := DOCS / "generated").mkdir(exist_ok=True)
    for stale in folder.iterdir():
        stale.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text, "utf-8")


def linked_name(match: re.Match[str]) -> str:
    name = match[1]
    if name in RESULT_MODULES:
        return f"| [*{name}*](#firegoee.{RESULT_MODULES[name]}.{name}) |"
    return f"| [`{name}`](#firegoee.{name}) |"


def link_pages(app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    if page == "gallery":  # each row gets its picture
        row = re.compile(rf"^\| (.*{DEMO_LINK.pattern}) \| (.*) \|$", re.MULTILINE)
        text = row.sub(r"| \1<br>\3 | [![](images/\2.png)](../demos/\2.py) |", text)
    if page == "api":
        text = NAME.sub(linked_name, text)
    if children := {"gallery": demos, "api": reference_pages}.get(page):
        entries = "".join(f"generated/{name}\n" for name in children())
        text += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"
    source[0] = DEMO_LINK.sub(r"](generated/\1.md)", text)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_pages)
