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
          options=dict(progress_bar=""))
print(time.perf_counter() - began)
"""


def first_call(model: str, cache: str) -> float:
    command = [sys.executable, "-c", CALL.format(model)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    use_one_core()
    print("\nSeconds from `import qutip` to the end of a first short call, for each kernel.")
    for model in "qubit", "dimer", "cavity", "brownian":
        with tempfile.TemporaryDirectory() as cache:
            cold = first_call(model, cache)
            warm = statistics.median(first_call(model, cache) for _ in range(3))
        print(
            f"{model:10}compiling {cold:4.1f}, target 20: {verdict(cold < 20):8}"
            f"cached {warm:.2f}, target 1.5: {verdict(warm <= 1.5)}"
        )
