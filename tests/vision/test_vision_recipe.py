import json

from spiketorch import cli


def run(folder, *flags):
    assert cli.main(["vision", "--out", str(folder), "--no-tensorboard", *map(str, flags)]) == 0
    return json.loads((folder / "result.json").read_text())


def test_dvs_passes_its_checks_and_draws(tmp_path):
    result = run(tmp_path, "--frames", 2)
    assert [check["passed"] for check in result["checks"]] == [True] * 5
    assert result["metrics"]["frames"] == 2
    assert {"events.gif", "events.png", "pixels.png"} <= {path.name for path in tmp_path.iterdir()}
