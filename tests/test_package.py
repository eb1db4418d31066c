import os
import subprocess
import sys

import qutip

import qutip_pqsd

RUN = """
import sys
sys.modules["matplotlib"] = None
import qutip, qutip_pqsd
qutip_pqsd.psdesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], [qutip.sigmam()], ntraj=1)
"""
NO_CACHE = "from numba.core import caching; caching.CacheImpl._locator_classes = []"


def _stderr(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_only_the_first_process_compiles_and_none_needs_matplotlib(tmp_path):
    assert "compiling" in _stderr(RUN, tmp_path)
    assert "compiling" not in _stderr(RUN, tmp_path)


def test_it_runs_with_nowhere_to_cache(tmp_path):
    assert "compiling" in _stderr(NO_CACHE + RUN, tmp_path)
    assert not list(tmp_path.iterdir())


def test_qutip_lists_the_package(capsys):
    qutip.about()
    assert f"qutip-pqsd: {qutip_pqsd.__version__}" in capsys.readouterr().out
