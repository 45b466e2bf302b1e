"""The executor itself, on small kernels whose results torch knows."""

import pytest
import torch
from ptx_executor import KernelFault
from torch.testing import assert_close

triton = pytest.importorskip("triton", "3.8")
tl = triton.language
pytestmark = pytest.mark.slow


@triton.jit
def _mathematics(x, out, N: tl.constexpr):
    i = tl.arange(0, N)
    v = tl.load(x + i)
    tl.store(
        out + i, tl.exp(v) + tl.log(tl.abs(v)) * tl.sin(v) - tl.sqrt(tl.abs(v)) / tl.cos(v / 9)
    )
    tl.store(out + N + i, tl.floor(3 * v) + (7 * v).to(tl.int32) // 3 + (5 * v).to(tl.int64) % 4)
    tl.store(out + 2 * N + i, tl.cumsum(v, 0) + tl.sum(v) - tl.max(v) + tl.argmin(v, 0))
    tl.store(out + 3 * N + i, tl.sort(v) + tl.cumsum((v > 0).to(tl.int32), 0, reverse=True))
    tl.store(out + 4 * N + i, tl.ravel(tl.trans(tl.reshape(v, (16, N // 16)))))


def mathematics_agree(device, dtype, warps):
    x, out = torch.randn(512, dtype=dtype), torch.empty(5, 512, dtype=dtype)
    expected = [
        x.exp() + x.abs().log() * x.sin() - x.abs().sqrt() / (x / 9).cos(),
        (3 * x).floor() + (7 * x).int().div(3, rounding_mode="trunc") + (5 * x).long().fmod(4),
        x.cumsum(0) + x.sum() - x.max() + x.argmin(),
        x.sort().values + (x > 0).flip(0).cumsum(0).flip(0),
        x.view(16, -1).T.flatten(),
    ]
    tolerance = 1e-11 if dtype == torch.float64 else 1e-4
    for device.reverse in (False, True):
        _mathematics[(1,)](x, out.zero_(), 512, num_warps=warps)
        assert_close(out, torch.stack(expected), rtol=tolerance, atol=tolerance)
    assert "ld.global.v" in device.launches[0].kernel.asm["ptx"]


@pytest.mark.parametrize(("dtype", "warps"), [(torch.float32, 4), (torch.float64, 8)], ids=str)
def test_functions_reductions_scans_and_vector_loads(emulate, dtype, warps):
    emulate(mathematics_agree, dtype, warps)


@triton.jit
def _queue(turns, counters, sums):
    own = (tl.program_id(2) * tl.num_programs(1) + tl.program_id(1)) * tl.num_programs(0)
    own += tl.program_id(0)
    tl.store(turns + tl.atomic_add(counters, 1, sem="acq_rel"), own)
    tl.atomic_max(counters + 1, own)
    tl.atomic_cas(counters + 2, 0, own + 1)
    left = own
    while left > 0:
        tl.atomic_add(sums + tl.arange(0, 256) % 2, 0.5, sem="relaxed")
        left -= 1


def programs_take_turns(device):
    for device.reverse in (False, True):
        turns, counters = torch.zeros(24, dtype=torch.int32), torch.zeros(3, dtype=torch.int32)
        sums, order = torch.zeros(2), list(range(24))[:: -1 if device.reverse else 1]
        _queue[2, 3, 4](turns, counters, sums)
        assert turns.tolist() == order
        assert counters.tolist() == [24, 23, order[0] + 1]
        assert sums.tolist() == [64 * sum(order)] * 2
        assert device.launches[-1][:2] == ("_queue", (2, 3, 4))


def test_grids_loops_and_atomics_in_both_orders(emulate):
    emulate(programs_take_turns)


@triton.jit
def _draw(out, seed, factor):
    i = tl.arange(0, 128)
    tl.store(out + i, tl.randint(seed, i).to(tl.int64) * factor)


def philox_is_right(device):
    out = torch.empty(128, dtype=torch.int64)
    _draw[(1,)](out, 0, -3)
    assert out[0] % 2**32 == -3 * 0x6627E8D5 % 2**32  # for a zero key and counter; Salmon 2011
    assert len(out.unique()) == 128


def test_random_numbers(emulate):
    emulate(philox_is_right)


@triton.jit
def _copy(source, target, offset):
    i = tl.arange(0, 512)
    tl.store(target + i + offset, tl.load(source + i))


def direct_launches_are_checked(device):
    x, y = torch.rand(600), torch.zeros(600)
    launch = _copy.warmup(x, y, 0, grid=(1,))[1, 1, 1]
    device.execute = False
    launch(x, y, 16)
    assert not y.any()
    device.execute = True
    launch(x.data_ptr(), y, 16)
    assert y[16:528].equal(x[:512])
    for arguments, message in [
        ((x[1:], y, 0), "source was compiled as a multiple of 16"),
        ((x.double(), y, 0), r"source was compiled as \*fp32"),
        ((x, y), "3 values"),
        ((x, 16, 0), "outside the process's memory"),
    ]:
        with pytest.raises(KernelFault, match=message):
            launch(*arguments)
    device.edit = lambda ptx: ptx.replace("ret;", "wmma.load.a %r1, [%rd1];")
    with pytest.raises(NotImplementedError, match="lacks `wmma"):
        launch(x, y, 0)


def test_a_kernel_can_be_launched_directly_but_only_as_it_was_compiled(emulate):
    emulate(direct_launches_are_checked)
