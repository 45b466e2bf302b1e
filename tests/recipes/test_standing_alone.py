"""A recipe uses only its own files and the public API, so that a copy of it keeps working."""

import ast
import importlib
import re

import pytest

import spiketorch_command
from spiketorch.sweep.source import Source

RECIPES = spiketorch_command.recipes()
PARTS = "data encode experiment experiment.plots functional models nir once surrogate"
PUBLIC = {"spiketorch", *(f"spiketorch.{part}" for part in PARTS.split())}
NAMED_TUPLE = {"_asdict", "_fields", "_replace"}


def is_public(dotted):
    """Whether each step from `spiketorch` is a public module, up to a name in its `__all__`."""
    module, *rest = dotted.split(".")
    while rest and f"{module}.{rest[0]}" in PUBLIC:
        module = f"{module}.{rest.pop(0)}"
    return module in PUBLIC and (not rest or rest[0] in importlib.import_module(module).__all__)


def trespasses(files):
    """What the texts of one recipe, by relative path, take from outside it and the public API."""
    trees = {path: list(ast.walk(ast.parse(text))) for path, text in files.items()}
    nodes = [node for tree in trees.values() for node in tree]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store}
    found = set()
    for path, tree in trees.items():
        bound, used = {}, set()
        for node in tree:
            if isinstance(node, ast.ImportFrom) and node.level:
                if node.level > (path.count("/") + 1 if path else 0):
                    found.add("." * node.level + (node.module or ""))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                bound |= {each.asname or each.name: prefix + each.name for each in node.names}
        for node in tree:
            if isinstance(node, ast.Attribute):
                first, _, rest = re.match(r"[\w.]*", ast.unparse(node))[0].partition(".")
                used |= {f"{bound[first]}.{rest}"} if first in bound and rest else set()
                is_private = node.attr.startswith("_") and not node.attr.endswith("__")
                if is_private and node.attr not in own | NAMED_TUPLE:
                    found.add(node.attr)
            elif isinstance(node, ast.Constant) and "spiketorch.recipes" in str(node.value):
                found.add(node.value)  # as for importlib
        ours = (name for name in {*bound.values(), *used} if name.startswith("spiketorch"))
        found |= {name for name in ours if not is_public(name)}
    return found


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_stands_alone(name):
    found = trespasses(Source.of_path(RECIPES[name]).files)
    if name == "compare":
        found = {each for each in found if not each.startswith("spiketorch.recipes.")}
    assert found == set()


def test_the_recipes_share_no_helper():
    files = spiketorch_command.recipes_folder().rglob("*.py")
    strays = {f.name for f in files if not any(map(f.is_relative_to, RECIPES.values()))}
    assert strays == {"__init__.py"}


@pytest.mark.parametrize(
    "text",
    [
        "from spiketorch.recipes import perceptron",
        "from .. import perceptron",
        "import spiketorch._core.time",
        "import spiketorch_kernels",
        "from spiketorch.experiment.run import Run",
        "from spiketorch import experiment as ex; ex.resume.Progress",
        "import spiketorch as st; st.network.plan",
        "net._show(rates)",
        "import_module(f'spiketorch.recipes.{name}')",
    ],
)
def test_a_trespass_is_found(text):
    assert trespasses({"__init__.py": text})
