"""A release of Numba or llvmlite that lacks something means a slower path or a clear message."""

import math
import sys
from array import array

import numba
import pytest
import spiketorch_kernels.cpu
from llvmlite import binding
from numba.core import cgutils, config, untyped_passes
from spiketorch_kernels.cpu import compiler, host, native, shortcuts, threads

from spiketorch.experiment.launching import status_of

SOURCE = """def kernel(table):
    x = float64s(table[0])
    store_one(x, 0, log1p(exp(load_one(x, 0))))"""


@pytest.fixture(autouse=True)
def _nothing_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("SPIKETORCH_CACHE", str(tmp_path))
    monkeypatch.setattr(native, "_loaded", {})


@pytest.fixture
def attempts(monkeypatch):
    """For each attempt to compile, whether it took the shortcuts."""
    made, attempt = [], compiler._module

    def noting(*arguments, **options):
        made.append(bool(options))
        return attempt(*arguments, **options)

    monkeypatch.setattr(compiler, "_module", noting)
    return made


def check_a_kernel():
    x = array("d", [2.0])
    table = array("q", [x.buffer_info()[0]])
    threads.KernelFunction(native.address(SOURCE, "float64"))(table.buffer_info()[0])
    assert x[0] == pytest.approx(math.log1p(math.exp(2.0)), rel=1e-14)


def without_the_shortcuts_module(patch):
    patch.delattr(spiketorch_kernels.cpu, "shortcuts")
    patch.setitem(sys.modules, "spiketorch_kernels.cpu.shortcuts", None)


def test_the_installed_numba_allows_the_shortcuts(attempts):
    check_a_kernel()
    assert attempts == [True]


@pytest.mark.parametrize(
    "change",
    [
        without_the_shortcuts_module,
        lambda patch: patch.delattr(untyped_passes, "FixupArgs"),
        lambda patch: patch.setattr(shortcuts, "PassManager", lambda: None),
        lambda patch: patch.setattr(shortcuts, "cpu_target", object()),
    ],
    ids=[
        "an import fails",
        "a pass is gone",
        "a signature has changed",
        "the typing context has moved",
    ],
)
def test_without_an_internal_numbas_own_pipeline_compiles(change, attempts, monkeypatch, tmp_path):
    change(monkeypatch)
    check_a_kernel()
    assert attempts[-1] is False
    assert list(tmp_path.glob("*.kernel"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda patch: patch.delattr(cgutils, "get_or_insert_function"), "get_or_insert_function"),
        (lambda patch: patch.setattr(numba, "njit", lambda signature: None), "unexpected keyword"),
        (lambda patch: patch.delattr(binding, "ObjectFileRef"), "ObjectFileRef"),
        (lambda patch: patch.setitem(sys.modules, compiler.__name__, None), "import of"),
        (lambda patch: patch.setattr(config, "DISABLE_JIT", 1), "NUMBA_DISABLE_JIT"),
    ],
)
def test_otherwise_the_message_has_the_cause_and_a_remedy(change, cause, monkeypatch, capsys):
    change(monkeypatch)
    assert status_of(check_a_kernel) == 1
    message = capsys.readouterr().err
    assert all(part in message for part in (cause, "pip install 'numba", "--backend reference"))


def test_another_calling_convention_is_never_called():
    module = binding.parse_assembly("declare i32 @inner(i8**, i64*)")
    with pytest.raises(TypeError, match="no longer take three pointers"):
        compiler._entry("entry", module.get_function("inner"))


def test_a_kernel_that_needs_numba_runs_but_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(native, "_C_LIBRARY", ())
    check_a_kernel()
    assert not list(tmp_path.glob("*.kernel"))


def test_a_symbol_that_nothing_defines_is_an_error_and_no_abort(monkeypatch):
    text = "declare void @gone()\ndefine void @entry() {\ncall void @gone()\nret void\n}"
    monkeypatch.setattr(compiler, "to_llvm", lambda *_: binding.parse_assembly(text))
    with pytest.raises(native.CompilerError, match="nothing defines gone"):
        check_a_kernel()


def test_a_processor_need_not_tell_its_features(monkeypatch):
    monkeypatch.delattr(binding, "get_host_cpu_features")
    assert host.processor.__wrapped__() == (binding.get_host_cpu_name(), "")
