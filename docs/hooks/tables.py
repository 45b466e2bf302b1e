"""MkDocs hook: show a table of another page, so that each figure stands once in the sources.

A line `<!-- table -->` becomes the first table in the section that the last link before it names.
`<!-- table: Published -->` takes the first whose header holds that word.
"""

import re
from pathlib import Path
from typing import Any

from markdown.extensions.toc import slugify
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

MARKER = re.compile(r"^<!-- table(?:: (.+))? -->$", re.MULTILINE)
LINK = re.compile(r"\]\(([\w-]+\.md)?#([\w-]+)\)")


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, **_: Any) -> str:
    def expand(marker: re.Match[str]) -> str:
        links = LINK.findall(markdown, 0, marker.start())
        if not links:
            raise PluginError(f"{page.file.src_uri}: put a link to a section before {marker[0]}")
        name, anchor = links[-1]
        source = Path(config.docs_dir, name) if name else Path(config.docs_dir, page.file.src_uri)
        for table in tables(source.read_text("utf-8") if source.exists() else "", anchor):
            if (marker[1] or "") in table.partition("\n")[0]:
                return table.replace("](#", f"]({name}#")
        raise PluginError(f"{page.file.src_uri}: {marker[0]} finds no table in {name}#{anchor}")

    return MARKER.sub(expand, markdown)


def tables(markdown: str, anchor: str) -> list[str]:
    """The tables under the heading with this anchor, and under its subheadings."""
    found, level = [], 0
    for block in re.sub(r"```.*?```", "", markdown, flags=re.DOTALL).split("\n\n"):
        block = block.strip()
        if heading := re.match(r"(#+) (.+)", block):
            if len(heading[1]) <= level:
                break
            if not level and slugify(heading[2], "-") == anchor:
                level = len(heading[1])
        elif level and block.startswith("|"):
            found.append(block)
    return found
