"""An editable install hides a package that a wheel would leave out."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_folder_of_source_is_listed_as_a_package():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in setup["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert setup["package-data"]["spiketorch.recipes"] == ["**/*.py"]
    assert {name for name in found if ".recipes." not in name} == set(setup["packages"])
