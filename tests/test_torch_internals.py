"""A PyTorch that lacks a private name gives the same results or a clear error."""

import ast
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import spiketorch as st

ROOT = Path(__file__).parent.parent
GUARDED = Path(torch_internals.__file__)
PATHS = re.findall(r'_find\([^"]*"(torch\.[\w.]+)"', GUARDED.read_text("utf-8"))
NEEDED = {
    "torch._C._are_functorch_transforms_active",
    "torch._C._current_graph_task_id",
    "torch._C._len_torch_function_stack",
    "torch._C._EnableTorchFunction",
    "torch.overrides._pop_mode_temporarily",
    "torch.utils._python_dispatch._disable_current_modes",
}
FOR_COMPILING = {
    "torch._guards.TracingContext.try_get",
    "torch._dynamo.source.GlobalStateSource",
    "torch._dynamo.guards.install_guard",
}


@pytest.fixture
def take_away(monkeypatch):
    """Imports the guarded module anew without one name, which PyTorch itself then gets back."""

    def take(path):
        resolve = pkgutil.resolve_name
        monkeypatch.setattr(
            pkgutil, "resolve_name", lambda name: resolve(name + "_gone" * (name == path))
        )
        code = compile(GUARDED.read_text("utf-8"), GUARDED, "exec")
        for name, value in vars(torch_internals).items():
            monkeypatch.setitem(vars(torch_internals), name, value)
        exec(code, vars(torch_internals))

    return take


def results():
    """Work that reaches every name which compiling does not need."""
    torch.manual_seed(0)
    model = nn.Sequential(st.Linear(4, 6), st.LIF(), st.DelayedLinear(6, 3, 3.0)).double()
    x = (3 * torch.rand(8, 2, 4, dtype=torch.float64)).requires_grad_()
    with torch.device("cpu"), FlopCounterMode(display=False):
        found = [st.LIF()(x)]
    with st.backend("reference"):
        kept = checkpoint(model, x, use_reentrant=False)
    for y in kept, model(x):
        found += y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])
    with st.carry(model):
        found += model(x), model(x)

    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), 4)
    net.add("out", st.LIF(), 3)
    link = net.connect("in", "out", weight=nn.Parameter(torch.rand(3, 4)))
    y = net(x.detach().float())
    for _ in range(2):
        found += torch.autograd.grad(y.sum(), link.weight, retain_graph=True)
    assert all(each.any() for each in found)
    return found


def test_every_name_is_found_in_this_release_or_is_known_to_be_newer():
    since = {
        "torch.compiler.is_exporting": "2.7",
        "torch._C._any_requires_grad": "2.14",
        "torch._C._autograd._top_saved_tensors_default_hooks": "2.8",
    }
    assert {*PATHS} > NEEDED | FOR_COMPILING
    for path in PATHS:
        if torch.__version__ >= since.get(path, "2"):
            pkgutil.resolve_name(path)


@pytest.mark.full_but("torch._C._autograd._top_saved_tensors_default_hooks")
@pytest.mark.parametrize("path", sorted({*PATHS} - NEEDED))
def test_results_are_the_same_without(path, take_away):
    expected = results()
    take_away(path)
    assert_close(results(), expected)


@pytest.mark.parametrize("path", sorted(NEEDED))
def test_the_error_names_what_is_missing(path, take_away):
    take_away(path)
    with pytest.raises(torch_internals.UnsupportedTorchError, match=f"needs {path} .* upgrade"):
        results()


@pytest.mark.parametrize("path", sorted(FOR_COMPILING))
def test_compiling_names_what_is_missing(path, take_away):
    take_away(path)
    torch.compiler.reset()
    with pytest.raises(Exception, match=f"needs {path} "):
        torch.compile(st.LIF(), backend="eager")(torch.rand(4, 2, 3))
    torch.compiler.reset()


def test_compiled_code_checks_values_without_an_assertion_for_graphs(take_away):
    take_away("torch._assert_async")
    encode = torch.compile(st.encode.Poisson(5.0), backend="eager")
    assert not encode(torch.zeros(2, 3)).any()
    with pytest.raises((RuntimeError, ValueError), match="NaN"):
        encode(torch.full((2, 3), torch.nan))
    torch.compiler.reset()


@pytest.mark.parametrize("name", ["BatchNorm", "Norm", "Convolution"])
def test_stand_ins_for_base_classes_cover_the_same_layers(name, take_away):
    def layers():
        kinds = (each for each in vars(nn).values() if isinstance(each, type))
        found = {each for each in kinds if issubclass(each, getattr(torch_internals, name))}
        return {each for each in found if not each.__name__.startswith("Lazy")}

    base, expected = getattr(torch_internals, name), layers()
    take_away(f"{base.__module__}.{base.__name__}")
    assert getattr(torch_internals, name) is not base
    assert layers() == expected


def test_a_weight_that_may_be_shared_stays_where_it_is(take_away):
    weight = torch.ones(2, 3)
    assert torch_internals.is_sole_view(weight)
    assert not torch_internals.is_sole_view(weight[0])
    take_away("torch._C._storage_Use_Count")
    assert not torch_internals.is_sole_view(weight)


def test_shared_memory_is_found_without_the_address_of_its_storage(monkeypatch):
    monkeypatch.setattr(torch.UntypedStorage, "_cdata", None, raising=False)
    key, weight = torch_internals.storage_key, torch.ones(2, 3)
    assert key(weight[1]) == key(weight) != key(weight.clone())
    assert not torch_internals.is_sole_view(weight)


def test_data_parallelism_is_refused_only_where_it_could_be_under_way(monkeypatch):
    monkeypatch.delattr(nn.parallel.DistributedDataParallel, "_active_ddp_module")
    assert torch_internals.data_parallel() is None
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    with pytest.raises(torch_internals.UnsupportedTorchError, match="_active_ddp_module"):
        torch_internals.data_parallel()


def test_a_missing_member_is_named(monkeypatch):
    layer = st.Conv2d(1, 1, 3, padding=1, padding_mode="reflect")
    del layer._reversed_padding_repeated_twice
    with pytest.raises(torch_internals.UnsupportedTorchError, match=r"Conv2d\._reversed_padding"):
        layer(torch.ones(2, 1, 1, 4, 4))
    monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    with pytest.raises(torch_internals.UnsupportedTorchError, match="_current_level"):
        st.LIF()(torch.ones(2, 1, 1))


@pytest.mark.parametrize("name", torch_internals.MODULE_MEMBERS)
def test_importing_checks_the_members_of_modules(name, monkeypatch):
    module = nn.Module()
    monkeypatch.delattr(module if name in vars(module) else nn.Module, name)
    monkeypatch.setattr(nn, "Module", lambda: module)
    with pytest.raises(RuntimeError, match=rf"needs Module\.{name} "):
        runpy.run_path(str(GUARDED))


def test_a_constant_function_is_marked_as_torch_marks_it():
    ours = torch_internals.constant_when_compiled(lambda: 0)
    theirs = torch.compiler.assume_constant_result(lambda: 0)
    assert vars(ours) == vars(theirs)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


OBJECTS = (
    Tensor,
    torch.empty(0).untyped_storage(),
    nn.Conv2d(1, 1, 1),
    nn.parallel.DistributedDataParallel,
)
ALLOWED = {*torch_internals.MODULE_MEMBERS, *torch_internals.TENSOR_MEMBERS}
ALLOWED |= {*torch_internals.CONVOLUTION_MEMBERS}
ALSO_OURS = {"_values"}
MEMBERS = {name for each in OBJECTS for name in dir(each)} - ALLOWED - ALSO_OURS


def private_uses(source):
    """Private names reached from an import of torch, or that its common objects have."""
    nodes, imported = list(ast.walk(ast.parse(source))), {"torch"}
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            if parts[0] == "torch":
                imported.add(alias.asname or alias.name)
                yield from filter(is_private, parts)
    for node in nodes:
        match node:
            case (
                ast.Attribute(value=owner, attr=name)
                | ast.Call(
                    func=ast.Name(id="getattr"), args=[owner, ast.Constant(value=str(name)), *_]
                )
            ) if is_private(name):
                while isinstance(owner, ast.Attribute):
                    owner = owner.value
                if name in MEMBERS or getattr(owner, "id", None) in imported:
                    yield name


@pytest.mark.parametrize(
    "source",
    [
        "torch._C.anything()",
        "import torch._dynamo",
        "from torch.overrides import _pop",
        "from torch.autograd import forward_ad as ad; ad._level",
        "getattr(torch.cuda, '_raw_stream', None)",
        "x.untyped_storage()._cdata",
    ],
)
def test_the_search_finds(source):
    assert list(private_uses(source))


def test_no_other_file_uses_a_private_name_of_torch():
    folders = ("spiketorch", "recipes", "kernels/spiketorch_kernels")
    files = [file for name in folders for file in (ROOT / name).rglob("*.py")]
    found = {
        (file.name, name)
        for file in files
        if file.name != GUARDED.name
        for name in private_uses(file.read_text("utf-8"))
    }
    assert not found, f"reach these through {GUARDED.name}"
