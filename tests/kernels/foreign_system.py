"""Makes this Linux x86-64 process compile, load and run the CPU kernels as another system would.

Usage: foreign_system.py SYSTEM TASK..., in a process of its own, since LLVM aborts on an error.
The product's own code emits and loads each kernel. Only the C library and the call are ours.
"""

import ctypes
import struct
import sys

from llvmlite import binding
from spiketorch_kernels import cpu
from spiketorch_kernels.cpu import host, native, threads

SYSTEMS = {
    "linux-arm": ("aarch64-unknown-linux-gnu", "neoverse-n1"),
    "macos-arm": ("arm64-apple-darwin23.0.0", "apple-m1"),
    "windows": ("x86_64-pc-windows-msvc", "x86-64-v2"),
}
# The result's type, then the arguments'. All three systems have these.
C_LIBRARY = {"memset": "iiii", "memcpy": "iiii", "memmove": "iiii", "bzero": "iii"}
for name in ("log", "log1p", "sin", "cos", "atan", "erf", "fmod"):
    count = 3 if name == "fmod" else 2
    C_LIBRARY |= {name: "d" * count, f"{name}f": "f" * count}
CTYPES = {"i": ctypes.c_uint64, "d": ctypes.c_double, "f": ctypes.c_float}
LLVM_TYPES = {"i": "i64", "d": "double", "f": "float"}


def own(name):
    return ctypes.cast(getattr(ctypes.CDLL("libm.so.6"), name), ctypes.c_void_p).value


class Arm:
    """Runs a kernel under Unicorn, in this process's memory. The C library is terabytes away."""

    LIBRARY, END, STACK_TOP, PAGE = 0x10000, 0x11000, 0x110000, 1 << 16
    RETURN = bytes.fromhex("c0035fd6")

    def __init__(self):
        places = {name: self.LIBRARY + 4 * k for k, name in enumerate(C_LIBRARY)}
        self.symbols = places | {f"_{name}": place for name, place in places.items()}

    def launch(self, kernel, table, count):
        # Emulators share no atomic operations, so the threads come one after the other.
        for _ in range(max(count, 1)):
            self._run(ctypes.cast(kernel, ctypes.c_void_p).value, table)

    def _run(self, entry, table):
        import unicorn
        from unicorn import arm64_const as arm

        def share_pages(core, _access, address, size, *_):
            for page in {at - at % self.PAGE for at in (address, address + size - 1)}:
                if not any(first <= page <= last for first, last, _ in core.mem_regions()):
                    core.mem_map_ptr(page, self.PAGE, unicorn.UC_PROT_ALL, page)
            return True

        def call_library(core, address, *_):
            name, kinds = list(C_LIBRARY.items())[(address - self.LIBRARY) // 4]
            first = arm.UC_ARM64_REG_X0 if kinds[0] == "i" else arm.UC_ARM64_REG_D0
            form = kinds[0].replace("i", "Q")
            registers = (struct.pack("Q", core.reg_read(first + k)) for k in range(len(kinds) - 1))
            function = ctypes.CFUNCTYPE(*(CTYPES[kind] for kind in kinds))(own(name))
            result = function(*(struct.unpack_from(form, bits)[0] for bits in registers))
            core.reg_write(first, int.from_bytes(struct.pack(form, result), "little"))

        core = unicorn.Uc(unicorn.UC_ARCH_ARM64, unicorn.UC_MODE_ARM)
        core.ctl_set_cpu_model(arm.UC_CPU_ARM64_MAX)
        core.mem_map(self.LIBRARY, self.STACK_TOP - self.LIBRARY)
        core.mem_write(self.LIBRARY, self.RETURN * len(C_LIBRARY))
        core.hook_add(unicorn.UC_HOOK_MEM_UNMAPPED, share_pages)
        core.hook_add(unicorn.UC_HOOK_CODE, call_library, begin=self.LIBRARY, end=self.END - 1)
        core.reg_write(arm.UC_ARM64_REG_CPACR_EL1, 3 << 20)  # switches the vector unit on
        core.reg_write(arm.UC_ARM64_REG_SP, self.STACK_TOP)
        core.reg_write(arm.UC_ARM64_REG_LR, self.END)
        core.reg_write(arm.UC_ARM64_REG_X0, table)
        core.emu_start(entry, self.END)


class Windows:
    """Runs a kernel on this processor, between adapters to and from Windows' calling convention."""

    def __init__(self):
        text = """
            define void @enter(void (i64)* %kernel, i64 %table) {
                call win64cc void %kernel(i64 %table)
                ret void
            }
            define void @adapted___chkstk() naked {  ; Linux grows a stack unasked
                ret void
            }
        """
        for name, kinds in C_LIBRARY.items():
            result, *types = (LLVM_TYPES[kind] for kind in kinds)
            arguments = ", ".join(f"{each} %a{k}" for k, each in enumerate(types))
            text += f"""
                define win64cc {result} @adapted_{name}({arguments}) {{
                    %own = inttoptr i64 {own(name)} to {result} ({", ".join(types)})*
                    %result = call {result} %own({arguments})
                    ret {result} %result
                }}
            """
        machine = binding.Target.from_default_triple().create_target_machine()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        find = self._engine.get_function_address
        self.symbols = {name: find(f"adapted_{name}") for name in (*C_LIBRARY, "__chkstk")}
        self._enter = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(find("enter"))
        self._launch, threads._openmp = threads.launch, lambda: None

    def launch(self, kernel, table, count):
        self._launch(lambda table: self._enter(kernel, table), table, count)


def become(system):
    """Returns the list to which each kernel's LLVM module is added."""
    triple, processor = SYSTEMS[system]
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    host.triple, host.processor, cpu.LANES = lambda: triple, lambda: (processor, ""), 16
    machine = Windows() if system == "windows" else Arm()
    threads.launch = machine.launch
    from spiketorch_kernels.cpu import compiler

    to_llvm, load, modules = compiler.to_llvm, native._load, []

    def retargeted(*arguments):
        modules.append(module := to_llvm(*arguments))
        module.triple, module.data_layout = triple, str(native._target_machine().target_data)
        return module

    def load_with_library(code, symbol):
        for name, address in machine.symbols.items():
            binding.add_symbol(name, address)
        print("format", "ELF" if code[1:4] == b"ELF" else code[:4].hex())
        return load(code, symbol)

    compiler.to_llvm, native._load = retargeted, load_with_library
    return modules


def small_code_model(_modules):
    native._conventions = lambda triple: (triple, "pic", "small")


def load_a_kernel(modules):
    """One that calls the C library, and passes a message as a team's threads do."""
    source = """def kernel(table):
        x = reals(table[0])
        store(x, peek(table, 1), log1p(exp(load(x, 0))))
        post(table, 2, 1)"""
    assert native.address(source, "float32")
    print(native._target_machine().emit_assembly(modules[-1]))


def compare_with_the_reference(modules):
    import torch
    from spiketorch_kernels.cpu.network import team
    from spiketorch_kernels.cpu.products import events
    from spiketorch_kernels.operators import products

    import spiketorch as st
    from spiketorch import once

    events.paying_share, products._FEWEST_INPUTS = lambda *_: 1.0, 0

    def trained(layer, x):
        y = layer(x.requires_grad_())
        y.backward(torch.rand(y.shape))
        return y, x.grad, [parameter.grad for parameter in layer.parameters()]

    def scan():
        return trained(st.LIF(10.0), torch.rand(9, 3, 37))

    def product():
        return trained(st.Linear(40, 21), (torch.rand(9, 3, 40) < 0.2).float())

    def network():
        net = st.Network()
        net.add("in", st.Input(), 30)
        net.add("cells", st.LIF(10.0), 70)
        options = {"synapse": st.Conductance(2.0, reversal=3.0), "rule": st.PairSTDP()}
        link = net.connect("in", "cells", weight=0.3 * torch.rand(70, 30), delay=2.0, **options)
        net.connect("cells", "cells", weight=-0.02 * torch.rand(70, 70), delay=3.0)
        inputs = {"in": (torch.rand(30, 1, 30) < 0.3).float()}
        out = net.run(30.0, inputs, record="cells.spikes", group=2)
        assert out["cells.spikes"].any()
        return out["cells.spikes"], link.weight

    def single_spikes():
        layer = once.Conv2d(2, 5, 2, threshold=2.0, winners=once.Winners(2, 0))
        return layer(torch.rand(2, 2, 4, 4)), layer.weight

    torch.set_num_threads(2)
    for work in (scan, product, network, single_spikes):
        results, before = [], len(modules)
        for backend in ("reference", "cpu"):
            torch.manual_seed(0)
            with st.backend(backend):
                results.append(work())
        torch.testing.assert_close(*results)
        assert len(modules) > before
        print(work.__name__, "agrees")
    assert team._driver.cache_info().currsize, "the network ran on one thread"


if __name__ == "__main__":
    compiled = become(sys.argv[1])
    for task in sys.argv[2:]:
        globals()[task](compiled)
