"""The API reference has a place for every public name."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import spiketorch as st

PluginError = pytest.importorskip("mkdocs.exceptions").PluginError
hook = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs/hooks/reference.py")))


def check_groups():
    hook._require_one_group_each(hook._pages(), hook._public())


def test_every_public_name_is_in_one_group(monkeypatch):
    check_groups()
    monkeypatch.setattr(st.encode, "__all__", [*st.encode.__all__[1:], "__name__"])
    with pytest.raises(PluginError, match=r"add .*encode\.__name__; remove .*encode\.Bernoulli"):
        check_groups()


def test_the_pages_fill_an_entry_at_any_depth_of_the_nav():
    entry = {"API reference": []}
    hook.on_config(SimpleNamespace(nav=["index.md", {"Reference": ["runs.md", entry]}]))
    assert entry["API reference"][0] == {"Neurons": "api/neurons.md"}
