import ast
import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import qutip

import qutip_pqsd
from qutip_pqsd import limits

RUN = """
import sys
sys.modules["matplotlib"] = None
import qutip, qutip_pqsd
qutip_pqsd.psdesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], [qutip.sigmam()], ntraj=1)
"""
NO_CACHE = "from numba.core import caching; caching.CacheImpl._locator_classes = []"


def _stderr(code, cache, succeeds=True, **variables):
    homes = dict.fromkeys(["XDG_CACHE_HOME", "HOME"], str(cache))
    environment = os.environ | homes | {"NUMBA_CACHE_DIR": "", **variables}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        capture_output=True,
        text=True,
        cwd=cache.parent,
    )
    assert (done.returncode == 0) == succeeds, done.stderr
    return done.stderr


def test_kernels_compile_only_when_their_cache_is_missing_stale_or_damaged(tmp_path):
    package, cache = tmp_path / "qutip_pqsd", tmp_path / "cache"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(qutip_pqsd.__file__).parent, package, ignore=ignored)  # it imports this
    assert "compiling" in _stderr(RUN, cache)
    assert not list(package.rglob("*.nb?"))  # they would outlive `pip uninstall`
    assert "compiling" not in _stderr(RUN, cache)
    for path in cache.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert "compiling" in _stderr(RUN, cache)
    assert "compiling" not in _stderr(RUN, cache)
    with (package / "kernels" / "algebra.py").open("a") as callee:
        callee.write("# Numba itself does not watch this file, which holds no kernel.\n")
    assert "compiling" in _stderr(RUN, cache)


def test_a_disabled_compiler_is_named(tmp_path):
    assert "Unset that environment variable" in _stderr(RUN, tmp_path, False, NUMBA_DISABLE_JIT="1")


def test_the_memory_guard_honours_a_container(monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text("400000000\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match="limit is 0.2 GB"):
        qutip_pqsd.psdesolve(qutip.num(2000), qutip.basis(2000, 0), [0, 1])


def test_the_memory_guard_honours_a_limit_on_the_process(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (6e8 if kind == resource.RLIMIT_AS else -1, -1)
    )
    assert limits.limit() == 3e8


def test_the_memory_is_read_on_windows(monkeypatch):
    """Its system call is imitated, by the layout that Microsoft documents for MEMORYSTATUSEX."""

    def fill(pointer):
        length, load, total = (ctypes.c_uint32, 0), (ctypes.c_uint32, 4), (ctypes.c_uint64, 8)
        length, load, total = (t.from_buffer(pointer._obj, at) for t, at in (length, load, total))
        load.value, total.value = 37, 3 * 10**9
        return length.value == ctypes.sizeof(pointer._obj) == 64

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(limits, "_limit_files", list)
    assert limits.limit() == 1.5e9


def test_the_user_can_set_the_memory_limit(monkeypatch):
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "0.3")
    with pytest.raises(ValueError, match=r"limit is 0.3 GB .*QUTIP_PQSD_MEMORY_GB"):
        qutip_pqsd.psdesolve(qutip.num(2000), qutip.fock_dm(2000, 0), [0, 1])
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "1e6")
    assert limits.fits(9e14)
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "8 GB")
    with pytest.raises(ValueError, match="positive number of GB"):
        limits.limit()


def test_it_runs_with_nowhere_to_cache(tmp_path):
    assert "compiling" in _stderr(NO_CACHE + RUN, tmp_path)
    assert not list(tmp_path.rglob("*.nb?"))


def test_qutip_lists_the_package(capsys):
    qutip.about()
    assert f"qutip-pqsd: {qutip_pqsd.__version__}" in capsys.readouterr().out


def test_every_warning_has_a_public_category_under_one_base():
    sources = Path(qutip_pqsd.__file__).parent.rglob("*.py")
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    used = {n.id for n in nodes if isinstance(n, ast.Name) and n.id.endswith("Warning")}
    assert used - {"UserWarning"} == {n for n in qutip_pqsd.__all__ if n.endswith("Warning")}
    for name in used - {"UserWarning"}:
        assert issubclass(getattr(qutip_pqsd, name), qutip_pqsd.PSDEWarning)
    assert issubclass(qutip_pqsd.PSDEWarning, UserWarning)


def test_the_citation_names_this_version():
    lines = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {qutip_pqsd.__version__}" in lines
