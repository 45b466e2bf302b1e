"""The manual's measured tables are those of docs/figures.json."""

import runpy
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

figures = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "benchmarks/figures.py"))
PRINTED = "A remark\n\n| A | B |\n| --- | --- |\n| 1 |  |\n\n|  | C |\n| --- | --- |\n| x | 2 |\n"
DATA = {"job": {"command": "python job.py", "tables": figures.tables_in(PRINTED)}}


@pytest.mark.parametrize("page", figures.pages(), ids=lambda page: page.name)
def test_a_page_shows_what_was_measured(page):
    text = page.read_text("utf-8")
    assert figures.filled(text, figures.load()) == text, "run benchmarks/figures.py"


def test_no_table_stands_twice():
    texts = (page.read_text("utf-8") for page in figures.pages() if page.name != "README.md")
    found = (marker.groups("1") for text in texts for marker in figures.MARKER.finditer(text))
    assert max(Counter(each for each in found if each[0] == "figures").values()) == 1


@pytest.mark.parametrize("old", ["", "\n| Old |\n| --- |\n| 0 |\n"])
def test_a_marker_gets_its_table_and_the_rest_stays(old):
    page = f"<!-- command: job -->\n\n<!-- figures: job 2 -->\n{old}\nText\n\n| Own |\n"
    assert figures.filled(page, DATA) == (
        "<!-- command: job -->\n\n```sh\npython job.py\n```\n\n"
        "<!-- figures: job 2 -->\n\n|  | C |\n| --- | --- |\n| x | 2 |\n\nText\n\n| Own |\n"
    )


@pytest.mark.parametrize("marker", ["absent", "job 3"])
def test_a_marker_with_no_table_is_refused(marker):
    with pytest.raises(SystemExit, match="has nothing for"):
        figures.filled(f"<!-- figures: {marker} -->\n", DATA)
