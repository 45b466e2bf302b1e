"""`st.count_operations` against NeuroBench, and against counts by hand."""

import pytest
import snntorch as snn
import torch
from torch import nn
from torch.nn.utils import prune

import spiketorch as st


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("binary", [False, True])
def test_the_totals_equal_neurobenchs(binary):
    pytest.importorskip("neurobench")
    from neurobench.benchmarks import Benchmark
    from neurobench.metrics.workload import ActivationSparsity, SynapticOperations
    from neurobench.models import SNNTorchModel

    def leaky(**options):
        return snn.Leaky(0.9, threshold=0.3, init_hidden=True, **options)

    model = nn.Sequential(
        *(nn.Conv2d(2, 4, 3, padding=1), leaky(), nn.Conv2d(4, 6, 3, stride=2, groups=2), leaky()),
        *(nn.Flatten(), nn.Linear(54, 5), leaky(output=True)),
    )
    for layer in (model[0], model[5]):
        prune.remove(prune.l1_unstructured(layer, "weight", 0.3), "weight")
    x = (torch.rand(10, 4, 2, 8, 8) < 0.3) * (1.0 if binary else 1.5)
    table = st.count_operations(st.convert(model), x)
    data = [(x.transpose(0, 1), torch.zeros(4))]
    metrics = [[], [SynapticOperations, ActivationSparsity]]
    loader = torch.utils.data.DataLoader(list(zip(*data[0], strict=True)), batch_size=4)
    theirs = Benchmark(SNNTorchModel(model), loader, [], [], metrics).run(quiet=True)

    total, operations = table.total, theirs["SynapticOperations"]
    assert total.accumulates == operations["Effective_ACs"] > 0
    assert total.multiply_accumulates == operations["Effective_MACs"]
    assert (total.multiply_accumulates == 0) == binary
    assert total.dense == operations["Dense"]
    assert 1 - total.spikes / (10 * (256 + 54 + 5)) == pytest.approx(theirs["ActivationSparsity"])
    assert list(table) == ["0", "1", "2", "3", "5", "6"]


def test_feedback_and_networks_are_counted_by_hand():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), 2)
    net.add("out", st.LIF(), 3)
    net.connect("in", "out", weight=torch.tensor([[2.0, 0], [0, 0], [2, 2]]))
    model = nn.Sequential(st.Recurrent(st.IF(), 2), net)
    model[0].weight.data = torch.tensor([[0.0, 0.1], [0.1, 0.1]])
    x = torch.zeros(4, 2, 2)
    x[:, :, 0] = 1
    table = st.count_operations(model, x)
    assert table == {"0": (4, 3, 0, 12), "1": (6, 8, 0, 24)}
    assert str(table).splitlines()[-1].split() == ["Total", "10.0", "11.0", "0.0", "36.0"]
