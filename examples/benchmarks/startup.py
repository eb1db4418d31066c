"""What the first call costs, with and without Numba's cache."""

import os
import statistics
import subprocess
import sys
import tempfile

from measuring import use_one_core, verdict

CALL = """
import time, qutip
began = time.perf_counter()
from qutip_pqsd import models, psdesolve
m = models.{}()
psdesolve(m.H, m.psi0, m.tlist[:2], m.ops_and_rates, e_ops=m.e_ops, ntraj=1,
          options=dict(progress_bar="", rank={!r}))
print(time.perf_counter() - began)
"""


def first_call(model: str, rank: str | None, cache: str) -> float:
    command = [sys.executable, "-c", CALL.format(model, rank)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    use_one_core()
    print("\nSeconds from `import qutip` to the end of a first short call, for each kernel.")
    kets = [(model, None) for model in ("qubit", "dimer", "cavity", "brownian")]
    for model, rank in *kets, ("qubit", "auto"), ("cavity", "auto"):
        with tempfile.TemporaryDirectory() as cache:
            cold = first_call(model, rank, cache)
            warm = statistics.median(first_call(model, rank, cache) for _ in range(3))
        print(
            f"{model:10}{rank or '':6}compiling {cold:4.1f}, target 20: {verdict(cold < 20):8}"
            f"cached {warm:.2f}, target 1.5: {verdict(warm <= 1.5)}"
        )
