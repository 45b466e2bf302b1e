"""The hook that shows one page's table on another."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

PluginError = pytest.importorskip("mkdocs.exceptions").PluginError
HOOK = runpy.run_path(str(Path(__file__).parent.parent / "docs/hooks/tables.py"))

SOURCE = """# Page

## Empty

## Results

```sh
# a comment, not a heading
```

| First |
| --- |
| [1](#empty) |

### Details

| Second |
| --- |
| 2 |

## Later

| Third |
| --- |
| 3 |
"""


def expand(folder, markdown):
    (folder / "source.md").write_text(SOURCE)
    page = SimpleNamespace(file=SimpleNamespace(src_uri="overview.md"))
    return HOOK["on_page_markdown"](markdown, page, SimpleNamespace(docs_dir=folder))


@pytest.mark.parametrize(
    ("marker", "table"),
    [
        ("<!-- table -->", "| First |\n| --- |\n| [1](source.md#empty) |"),
        ("<!-- table: Second -->", "| Second |\n| --- |\n| 2 |"),
    ],
)
def test_a_marker_becomes_a_table_of_the_last_linked_section(tmp_path, marker, table):
    text = "[a](source.md#later), [b](source.md#results)\n\n"
    assert expand(tmp_path, text + marker) == text + table


@pytest.mark.parametrize(
    "markdown",
    [
        "<!-- table -->",
        "[a](source.md#empty)\n<!-- table -->",
        "[a](source.md#absent)\n<!-- table -->",
        "[a](absent.md#results)\n<!-- table -->",
        "[a](source.md#results)\n<!-- table: Third -->",
    ],
)
def test_a_marker_with_no_table_stops_the_build(tmp_path, markdown):
    with pytest.raises(PluginError, match=r"overview\.md"):
        expand(tmp_path, markdown)
