"""MkDocs hook: write the API reference, with the pages and groups of `reference.toml`.

The build fails unless every name in a public module's `__all__` is in exactly one group.
"""

import importlib
import inspect
import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

CONTENTS = Path(__file__).with_suffix(".toml")
NAV_ENTRY = "API reference"
LAZY_MODULES = ["data", "experiment", "models", "nir"]  # public, but not in `spiketorch.__all__`
FOR_TORCH = {"extra_repr", "register_parameter"}  # overrides that users do not call
FOR_SUBCLASSES = {"constant", "transient", "initial_state"}  # shown on base classes only

Page = dict[str, Any]


def on_config(config: MkDocsConfig) -> MkDocsConfig:
    section = next(_entries_called(NAV_ENTRY, config.nav), None)
    if section is None:
        raise PluginError(f"the nav in mkdocs.yml needs an entry '{NAV_ENTRY}: []'")
    section[NAV_ENTRY] = [{page["title"]: _file(name)} for name, page in _pages().items()]
    return config


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages, public = _pages(), _public()
    _require_one_group_each(pages, public)
    for name, page in pages.items():
        files.append(File.generated(config, _file(name), content=_markdown(page, public)))
    return files


def _entries_called(title: str, nav: Any) -> Iterator[dict[str, Any]]:
    for entry in nav if isinstance(nav, list) else []:
        if isinstance(entry, dict):
            if title in entry:
                yield entry
            for below in entry.values():
                yield from _entries_called(title, below)


def _pages() -> dict[str, Page]:
    return tomllib.loads(CONTENTS.read_text("utf-8"))


def _file(name: str) -> str:
    return f"api/{name}.md"


def _public() -> dict[str, Any]:
    """Every public object, by its full path."""
    found, modules = {}, ["spiketorch", *(f"spiketorch.{name}" for name in LAZY_MODULES)]
    while modules:
        module = importlib.import_module(modules.pop())
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.ismodule(value):
                modules.append(path)
            else:
                found[path] = value
    return found


def _paths(page: Page, group: dict[str, str]) -> list[str]:
    return [f"{page.get('module', 'spiketorch')}.{name}" for name in group["names"].split()]


def _require_one_group_each(pages: dict[str, Page], public: dict[str, Any]) -> None:
    listed = Counter(
        path for page in pages.values() for group in page["groups"] for path in _paths(page, group)
    )
    mistakes = {
        "add these public names to a group": public.keys() - listed.keys(),
        "remove these names, which are not public": listed.keys() - public.keys(),
        "list these names only once": {path for path, count in listed.items() if count > 1},
    }
    if found := [
        f"{what}: {', '.join(sorted(paths))}" for what, paths in mistakes.items() if paths
    ]:
        raise PluginError(f"in docs/hooks/{CONTENTS.name}, {'; '.join(found)}")


def _markdown(page: Page, public: dict[str, Any]) -> str:
    parts = [f"# {page['title']}"]
    if "module" in page:
        parts.append(inspect.getdoc(importlib.import_module(page["module"])) or "")
    parts.append(page.get("text", ""))
    overview, entries = [], []
    classes = {value for value in public.values() if inspect.isclass(value)}
    for group in page["groups"]:
        paths = _paths(page, group)
        links = ", ".join(f"[`{path.rpartition('.')[2]}`](#{path})" for path in paths)
        overview.append(f"- **{group['title']}:** {links}")
        entries += [f"## {group['title']}", group["text"]]
        entries += [_entry(path, public[path], classes) for path in paths]
    return "\n\n".join([*parts, "\n".join(overview), *entries])


def _entry(path: str, value: Any, public: set[type]) -> str:
    members = _members(value, public) if inspect.isclass(value) else []
    options = {"members": members or False, "inherited_members": members or False}
    return f"::: {path}\n    options: {json.dumps(options | {'heading_level': 3})}"


def _members(cls: type, public: set[type]) -> list[str]:
    """The fields, methods and properties that no public base class already documents."""
    bases = [base for base in cls.__mro__[1:] if base in public or not _is_ours(base)]
    covered = {inner for base in bases for inner in base.__mro__}
    names = []
    if not re.search("^ *(Args|Attributes):$", cls.__doc__ or "", re.MULTILINE):
        inherited = {name for base in bases for name in getattr(base, "__dataclass_fields__", {})}
        names += [
            name for name in getattr(cls, "__dataclass_fields__", {}) if name not in inherited
        ]
    for owner in (owner for owner in cls.__mro__ if owner not in covered):
        for name, member in vars(owner).items():
            method = getattr(member, "__func__", member)
            is_new = not any(hasattr(base, name) for base in bases)
            if isinstance(method, FunctionType | property) and (method.__doc__ or is_new):
                names.append(name)
    is_base = (cls.__doc__ or "").startswith("Base class")
    hidden = FOR_TORCH if is_base else FOR_TORCH | FOR_SUBCLASSES
    shown = [name for name in dict.fromkeys(names) if name not in hidden]
    return [name for name in shown if not name.startswith("_") or name == "__call__"]


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("spiketorch")
