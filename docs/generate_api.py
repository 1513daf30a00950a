"""Write api.md from the docstrings: `python docs/generate_api.py`.

griffe reads the source, and griffe2md turns each docstring into Markdown. This script chooses the
objects, and adds the headings, signatures and links that a plain Markdown viewer needs.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import griffe
import griffe2md

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

This page is generated from the docstrings, which `help()` shows too. To change it, edit a docstring
and run `python docs/generate_api.py`.

Start with the [tutorial](tutorial.md). [Concepts](concepts.md) defines the
[terms](concepts.md#terms), such as *pair* and *core*, and covers transactions, threads and errors.
"""
# Calls return these classes, but no `__all__` lists them, since users need not import them.
RESULT_CLASSES = [
    "results.Load",
    "results.Members",
    "results.Verification",
    "analysis.recommendations.Recommendations",
    "scheduler.history.RunRecord",
]
LISTED_FIRST = ["connect", "Graph", "Subgraph", "Update"]
INTERNAL_METHODS = {"BicoreError.at"}
DOCSTRING_ONLY: griffe2md.ConfigDict = {
    "inherited_members": False,
    "members": False,
    "merge_init_into_class": False,
    "show_bases": False,
    "show_root_heading": False,
    "summary": False,
}
LINE_LENGTH = 96

Documented = griffe.Object | griffe.Alias


def public_api() -> dict[str, dict[str, Documented]]:
    """Return the page's sections by title. Each has its objects, by the names that users write."""
    package = griffe.load(
        "bicore_db",
        search_paths=[PAGE.parents[1]],
        docstring_parser="numpy",
        docstring_options={"warnings": False},
    )

    def exports(module: Documented, prefix: str) -> dict[str, Documented]:
        exported = [str(name) for name in module.exports or ()]
        names = [name for name in LISTED_FIRST if name in exported] + exported
        return {prefix + name: _definition(module, name) for name in names}

    return {
        "bicore_db": exports(package, ""),
        "bicore_db.analysis": exports(package["analysis"], "analysis."),
        "bicore_db.scheduler": exports(package["scheduler"], "scheduler."),
        "Other results": {package[path].name: package[path] for path in RESULT_CLASSES},
    }


def _definition(module: Documented, name: str) -> Documented:
    """griffe takes `analysis.rings` for the submodule, which the function of that name hides."""
    member = module[name]
    return member[name] if member.is_module else member


def with_members(name: str, item: Documented) -> Iterator[tuple[str, Documented]]:
    """Yield an object and, if it is a class, its public methods and properties."""
    yield name, item
    if item.is_class:
        for member in sorted(item.members.values(), key=lambda member: member.lineno or 0):
            member_name = f"{name}.{member.name}"
            is_public = not member.name.startswith("_") and member_name not in INTERNAL_METHODS
            if is_public and (member.is_function or "property" in member.labels):
                yield member_name, member


def _parameter_sections(item: Documented) -> list[griffe.DocstringSectionParameters]:
    sections = item.docstring.parsed if item.docstring else []
    return [part for part in sections if isinstance(part, griffe.DocstringSectionParameters)]


def _signature(name: str, item: Documented) -> str:
    """Leave out the annotations, since the docstring gives each type in words."""
    words = []
    for parameter in item.parameters:
        if parameter.kind is griffe.ParameterKind.var_keyword:
            words.append(f"**{parameter.name}")
        elif parameter.kind is griffe.ParameterKind.var_positional:
            words.append("*")
        elif parameter.name != "self":
            if parameter.kind is griffe.ParameterKind.keyword_only and "*" not in words:
                words.append("*")
            default = "" if parameter.default is None else f"={parameter.default}"
            words.append(parameter.name + default)
    line = f"{name}({', '.join(words)})"
    if len(line) > LINE_LENGTH:
        line = "\n".join([f"{name}(", *(f"    {word}," for word in words), ")"])
    return f"```py\n{line}\n```\n"


def _docstring(item: Documented) -> str:
    # griffe repeats an entry such as "upper, lower : int" for each name, so join them again.
    for section in _parameter_sections(item):
        entries = []
        for _, group in groupby(section.value, key=lambda entry: entry.description):
            first, *others = group
            first.name = ", ".join(f"`{entry.name}`" for entry in (first, *others))
            entries.append(first)
        section.value = entries
    markdown = griffe2md.render_object_docs(item, DOCSTRING_ONLY)
    # griffe reads a type that has commas, such as a set of choices, as a tuple.
    markdown = re.sub(r"<code>\((.*?)\)</code>", r"<code>\1</code>", markdown)
    # griffe2md links every name to an anchor that only a MkDocs site would have.
    return re.sub(r"\[([^\[\]]+)\]\(#[^)]*\)", r"\1", markdown).strip() + "\n"


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower().replace('.', '')})"


def render() -> str:
    contents, body = ["| Section | Names |", "| --- | --- |"], []
    for title, objects in public_api().items():
        body.append(f"## {title}\n")
        links = []
        for top_name, top_item in objects.items():
            for name, item in with_members(top_name, top_item):
                links.append(_link(name))
                body.append(f"{'###' if item is top_item else '####'} `{name}`\n")
                # Users construct only the classes whose docstrings list parameters.
                if item.is_function or _parameter_sections(item):
                    body.append(_signature(name, item))
                body.append(_docstring(item))
        contents.append(f"| {title} | {', '.join(links)} |")
    return re.sub(r"\n{3,}", "\n\n", "\n".join([INTRODUCTION, *contents, "", *body]))


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
