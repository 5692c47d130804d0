import ctypes

import pytest

from volzoo.native import machine

SOURCE = "define double @kernel(double %x) {\n %y = fmul double %x, FACTOR\n ret double %y\n}"


def times(factor, x):
    loaded = machine.load.__wrapped__(SOURCE.replace("FACTOR", factor))
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(loaded.address)(x)


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    machine.processor()
    calls, original = [], machine.object_code
    monkeypatch.setenv("VOLZOO_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "object_code", lambda *x: calls.append(x) or original(*x))
    return calls


def test_code_is_reused_until_its_source_or_its_toolchain_changes(compilations, monkeypatch):
    assert [times("3.0", 2), times("3.0", 5), times("4.0", 2)] == [6, 15, 8]
    assert len(compilations) == 2
    monkeypatch.setattr(machine, "_toolchain", lambda: "a later LLVM")
    assert (times("3.0", 2), len(compilations)) == (6, 3)


def test_a_damaged_or_unusable_cache_only_costs_a_compilation(compilations, monkeypatch, tmp_path):
    times("3.0", 2)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-5])
    assert [times("3.0", 2), times("3.0", 2), len(compilations)] == [6, 6, 2]
    monkeypatch.setenv("VOLZOO_CACHE", str(entry / "below a file"))
    assert times("3.0", 2) == 6
