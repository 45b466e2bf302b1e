"""Every traced function, in a kernel, against torch."""

import math

import pytest
import torch
from torch.nn import functional

import spiketorch as st

FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sigmoid")},
    **{name: getattr(torch, name) for name in ("sqrt", "sin", "cos", "atan", "erf", "abs")},
    **{name: getattr(torch, name) for name in ("floor", "ceil", "round", "sign", "relu", "rsqrt")},
    "cosh": torch.cosh,
    "sinh": torch.sinh,
    "remainder": lambda x: x % 0.25,
    "negative_remainder": lambda x: x % -3,
    "divisor": lambda x: 3 % x,
    "fmod": lambda x: torch.fmod(x, 0.75),
    "exprel": st.functional.exprel,
    "softplus": functional.softplus,
    "root": lambda x: x**0.2,
    "fifth": lambda x: x**5,
    "inverse": lambda x: x**-2,
    "zeroth": lambda x: x**0,
    "base": lambda x: 1.5**x,
    "clamp": lambda x: x.clamp(-1, 2),
    "extremes": lambda x: torch.maximum(x, x * x) * torch.minimum(-x, x.abs().sqrt()),
    "logic": lambda x: (((x > 1) | (x <= -2)) & ~(x == 3)).to(x.dtype) * 2 + (x != 0) * x,
    "lerp": lambda x: torch.lerp(x, torch.ones_like(x), 0.25),
}


class Calculator(st.Neuron):
    spiking = False

    def __init__(self):
        super().__init__()
        for name in ("v", *FUNCTIONS):
            self.transient(name)

    def integrate(self, state, current, conductance):
        results = {name: function(state.v) for name, function in FUNCTIONS.items()}
        # A network refuses NaN, so it is reported as a number that nothing else gives.
        return {name: torch.where(y != y, -777.0, y) for name, y in results.items()}


@pytest.mark.full_but("dtype0")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kernel_functions_match_torch(dtype):
    magnitudes = torch.logspace(-12, 3, 1500, dtype=dtype)
    x = torch.cat(
        [magnitudes, -magnitudes, torch.linspace(-4, 4, 801, dtype=dtype).round(decimals=2)]
    )
    net = st.Network().to(dtype)
    net.add("c", Calculator(), size=len(x))
    with st.backend("cpu"):
        out = net.run(1.0, record=[f"c.{name}" for name in FUNCTIONS], initial={"c.v": x})
    limits = torch.finfo(dtype)
    for name, function in FUNCTIONS.items():
        exact = function(x.double())
        if name == "exprel":
            exact = torch.where(x == 0, 1, x.expm1() / x.double())
        expected = exact.to(dtype).nan_to_num(-777.0, math.inf, -math.inf)
        # A power is exp(y·ln x), whose error grows with the size of that product.
        ulps = 500 if name in ("root", "fifth", "inverse", "base") else 8
        torch.testing.assert_close(
            out[f"c.{name}"][0, 0],
            expected,
            rtol=ulps * limits.eps,
            atol=limits.eps if name == "lerp" else 100 * limits.tiny,
            msg=lambda text, name=name: f"{name}: {text}",
        )
