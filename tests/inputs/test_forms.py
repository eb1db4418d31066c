"""The less common forms in which QuTiP takes its inputs, and those that it no longer does."""

import numpy as np
import pytest
import qutip
from support import TIGHT, sm, solve, sx, sy, sz, up

FULL, T = {"method": "full"}, np.linspace(0, 2, 5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("args", [None, {"g": 0.4}])
def test_a_function_keeps_the_style_of_its_arguments(args):
    def operator(t, p=None):
        return (p or {}).get("g", 0.0) * (sx + t * sy)

    evo = qutip.QobjEvo(operator, args={"g": 1.0}, function_style="dict")
    for H, c_ops in (evo, [0.3 * sm]), (2 * evo.dag() + sz, [0.5 * sm * evo]), (sz, [evo]):
        call = {"c_ops": c_ops, "args": args, "e_ops": [sz, evo]}
        right = qutip.mesolve(H, up, T, **call, options=TIGHT).expect
        np.testing.assert_allclose(solve(H, up, T, **call, options=FULL).expect, right, atol=1e-5)
