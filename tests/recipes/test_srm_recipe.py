import json

import pytest
import torch

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import srm
from spiketorch.recipes.srm import acceptance
from spiketorch.recipes.srm.acceptance import fire, psp_sum
from spiketorch.recipes.srm.bench import DT, F64, Bench

GROUPS = {
    "direct_sum": lambda bench: acceptance.direct_sum(bench, duration=25.0),
    "burst": acceptance.burst,
    "regular_drive": acceptance.regular_drive,
    "code": acceptance.code,
    "delays": acceptance.delays,
    "other_rules": acceptance.other_rules,
}


def failed(checks):
    checks = list(checks)
    assert checks
    return [check.name for check in checks if not check.passed]


@pytest.mark.parametrize(
    "group", [pytest.param(k, marks=[pytest.mark.full] * (k == "other_rules")) for k in GROUPS]
)
def test_checks_pass_on_the_reference_backend(group):
    with st.backend("reference"):
        assert failed(GROUPS[group](Bench())) == []


def test_the_checks_notice_a_wrong_neuron(monkeypatch):
    monkeypatch.setattr(st.SRM0, "on_spike", lambda self, state: {"age": 1.0, "h": 0.0})
    with st.backend("reference"):
        assert len(failed(acceptance.burst(Bench()))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-9), (torch.float32, 1e-4)])
def test_tritons_interpreter_gives_the_kernel_sum(dtype, tolerance):
    pytest.importorskip("triton")
    weight, delay = 0.3 + torch.randn(20, 50, dtype=F64), torch.tensor([10, 13, 25])
    delay = delay[torch.randint(3, (20, 50))]
    given = st.encode.poisson(torch.full((1, 50), 200.0), 4.0, DT)
    v, spikes = zip(*(fire(psp, 1.0) for psp in psp_sum(given[:, 0], weight, delay).T), strict=True)
    v, spikes = torch.stack(v, 1), torch.stack(spikes, 1)
    bench = Bench("cuda" if torch.cuda.is_available() else "cpu")
    net = bench.network(st.SRM0(), weight, delay=delay.double() * DT).to(dtype)
    with st.backend("triton"):
        ours, fired = bench.run(net, 4.0, {"in": given}, "v", "spikes")
    assert spikes.sum(0).max() > 1
    assert torch.equal(fired[:, 0].bool(), spikes)
    assert (ours[:, 0] - v)[v.isfinite()].abs().max() < tolerance


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("flags", [[], ["--backend", "reference", "--seed", "1"]], ids=str)
def test_a_full_run_passes_all_eleven_groups_of_checks(tmp_path, flags):
    assert cli.main(["srm", "--threads", "1", "--out", str(tmp_path), *flags]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["backend"] == ("reference" if flags else "cpu")
    assert failed(ex.Check(**check) for check in result["checks"]) == []
    assert {int(check["name"].split()[0]) for check in result["checks"]} == set(range(1, 12))
    assert len(list(tmp_path.glob("*.png"))) == 6
    assert list(tmp_path.glob("events.*"))
    winner = ex.load_checkpoint(tmp_path)["state"]["projections.in->out.weight"][0]
    assert winner.tolist() == pytest.approx(srm.PATTERN.tolist(), rel=0.011)


@pytest.mark.parametrize("field", ["trials", "train_samples"])
def test_a_count_of_zero_is_refused(field):
    with pytest.raises(ValueError, match="must be positive"):
        srm.Config(**{field: 0})
