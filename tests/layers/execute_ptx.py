"""Runs layers' compiled PTX against the reference, which needs a process with no interpreter.

Arguments are keys of `CASES`. For each it prints a line of JSON about the kernels that ran.
"""

import json
import re
import sys
from pathlib import Path

import torch
from cells import F64, learn
from torch.testing import assert_close

import spiketorch as st

sys.path.append(str(Path(__file__).parents[1] / "gpu"))
import stand_in


def shifted(*shape):
    """Contiguous, but one element past an aligned address."""
    return torch.rand(torch.Size(shape).numel() + 1)[1:].view(shape)


def plain(x, gradient=None):
    return st.LIF(), x, torch.rand_like(x) if gradient is None else gradient


def recurrent(size, dtype):
    x = torch.rand(4, 3, size, dtype=dtype)
    return st.Recurrent(st.LIF(learn(5.0, size)), size).to(dtype), x, torch.rand_like(x)


# Each gives a layer, its input and its output's gradient. 600 columns end within a block.
CASES = {
    "aligned": lambda: plain(torch.rand(5, 3, 200)),
    "one vector": lambda: plain(torch.rand(1, 4) + 0.5),
    "odd": lambda: plain(torch.rand(5, 3, 201)),
    "shifted": lambda: plain(shifted(5, 3, 200)),
    "shifted gradient": lambda: plain(torch.rand(5, 3, 200), shifted(5, 3, 200)),
    "transposed": lambda: plain(torch.rand(200, 3, 5).transpose(0, 2)),
    "sliced": lambda: plain(torch.rand(10, 3, 201)[::2, :, 1:]),
    "broadcast": lambda: plain(torch.rand(200).expand(5, 3, -1), torch.ones(()).expand(5, 3, 200)),
    "shifted broadcast": lambda: plain(shifted(3, 200).expand(5, -1, -1)),
    "float16": lambda: plain(torch.rand(5, 3, 200).half()),
    "float16 in fours": lambda: plain(torch.rand(5, 3, 204).half()),
    "bfloat16": lambda: plain(torch.rand(5, 3, 200).bfloat16()),
    "float64": lambda: plain(torch.rand(5, 3, 202, dtype=F64)),
    "odd float64": lambda: plain(torch.rand(5, 3, 201, dtype=F64)),
    "recurrent": lambda: recurrent(37, F64),
    "wide": lambda: recurrent(260, torch.float32),
    "odd wide": lambda: recurrent(257, F64),
}


def results(backend, layer, x, gradient):
    x = x.detach().requires_grad_()
    with st.backend(backend):
        y = layer(x)
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], gradient)


def access_bits(ptx, kind):
    """The widths of the kernel's loads ("ld") or stores ("st") in the device's memory."""
    found = re.findall(rf"\b{kind}\.global\S*?(?:\.v(\d))?\.[a-z](\d+)\s", ptx)
    return sorted({int(count or 1) * int(bits) for count, bits in found})


def run(name):
    torch.manual_seed(0)
    case = CASES[name]()
    expected = results("reference", *case)
    assert all(tensor.abs().max() > 0 for tensor in expected)
    tolerance = {"rtol": 1e-12, "atol": 1e-12} if case[1].dtype == F64 else {}
    for reverse in (False, True):  # The second round also launches binaries directly.
        device = stand_in.install(reverse=reverse)
        device.launches.clear()
        assert_close(results("triton", *case), expected, **tolerance, msg=f"{name}: {{}}".format)
    kernels = {launch.kernel.hash: launch.kernel.asm["ptx"] for launch in device.launches}
    return {
        "binaries": list(kernels),
        "launches": len(device.launches),
        "loads": [access_bits(ptx, "ld") for ptx in kernels.values()],
        "stores": [access_bits(ptx, "st") for ptx in kernels.values()],
    }


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps(run(name)))
