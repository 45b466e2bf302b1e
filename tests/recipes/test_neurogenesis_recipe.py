import json
import os
from pathlib import Path

import pytest
import torch
from PIL import Image

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.models import Mitchell
from spiketorch.recipes import neurogenesis
from spiketorch.recipes.neurogenesis import checks


def failed(found):
    return [check.name for check in found if not check.passed]


@pytest.mark.parametrize("flags", ["--tau-n 0", "--n-d 2", "--s-max -1", "--settings", "--seeds 0"])
def test_a_bad_flag_is_named(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["neurogenesis", *flags.split()])
    assert flags.split()[0] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "fault", "check"),
    [
        ("_birthplace", lambda: (0.1, 0.1, 0.0), "farthest newborn from the centroid"),
        ("_interval", lambda: 2.0, "births missing or off schedule"),
        ("_partners", lambda _: [], "new synapses less expected, in deviations"),
    ],
)
def test_each_check_of_births_notices_its_fault(method, fault, check):
    growth = st.Neurogenesis(Mitchell(), birth_rate=1000.0, s_n=0.0)
    setattr(growth, method, fault)
    births = checks.Births(growth)
    with st.backend("reference"):
        for _ in range(3):
            births.run(1.0)
    assert failed(checks.of_births([births.record()])) == [check]


@pytest.mark.full
def test_a_users_table_gives_every_file_and_a_checkpoint_that_loads(tmp_path):
    rows = [f"{a:.3f},{b:.3f},{'xyz'[int(3 * a)]}" for a, b in torch.rand(300, 2).tolist()]
    (tmp_path / "table.csv").write_text("\n".join(rows))
    flags = "--seeds 2 --train-samples 12 --birth-rate 1 --t-max 3000 --direction random"
    paths = ["--data", str(tmp_path / "table.csv"), "--out", str(tmp_path / "run")]
    assert cli.main(["neurogenesis", *flags.split(), *paths]) == 0

    result = json.loads((tmp_path / "run/result.json").read_text())
    assert [c["name"] for c in result["checks"] if not c["passed"]] == ["seeds compared"]
    metrics = result["metrics"]
    assert metrics["stable"]["births"] == 3
    gain = metrics["stable"]["accuracy"] - metrics["without"]["accuracy"]
    assert metrics["stable"]["accuracy_gain"] == pytest.approx(gain)
    with Image.open(tmp_path / "run/growth.gif") as film:
        assert film.n_frames > 5
    assert {path.name for path in (tmp_path / "run").glob("*.png")} == {
        "graph.png",
        "comparison.png",
    }

    growth = st.Neurogenesis(Mitchell(2, outputs=3), direction="random")
    growth.load_state_dict(ex.load_checkpoint(tmp_path / "run")["state"]["stable"]["model"])
    assert growth.network.populations["hidden"].size == 9


@pytest.mark.slow
def test_on_magic_the_published_setting_collapses_and_the_stable_one_does_not():
    table = Path(os.environ.get("SPIKETORCH_DATA", ""), "magic04.data")
    if not table.is_file():
        pytest.skip("needs magic04.data in $SPIKETORCH_DATA")
    metrics = neurogenesis.evaluate(neurogenesis.Config(data=table, seeds=3))
    rates = {name: values["collapse_rate"] for name, values in metrics.items()}
    assert rates == {"without": 0, "stable": 0, "published": 1}
