"""A new master equation, added by the recipe of the architecture page, which shows its class."""

import pickle

import numpy as np
import pytest
import qutip
from support import TIGHT, ohmic, random_hermitian, solve, spins

from qutip_pqsd import bath_currents, check_p_divisibility, steadystate
from qutip_pqsd.generator.terms import Channel
from qutip_pqsd.redfield import FILTERS
from qutip_pqsd.redfield.markovian import Markovian


class Universal(Markovian):
    """The universal Lindblad equation: one channel L_ab = X_ab sqrt(S(E_b - E_a)) for each bath."""

    @staticmethod
    def serves(equation):
        return all(each.spectrum.source is marked for each in equation.couplings)

    @staticmethod
    def factor(reading, t, gaps):
        return np.sqrt(2 * reading.gamma(t, gaps).real)

    @staticmethod
    def term(X, Y):
        return Channel(Y)


@pytest.fixture(autouse=True)
def _in_the_list():
    FILTERS.insert(0, Universal)
    yield
    FILTERS.remove(Universal)


def marked(w):
    """The spectrum by which these tests ask for the new equation, since it has no keyword."""
    return ohmic(0.06, 2.0)(w) / (1 + (w / 4) ** 2)


def jump_operator(H, X):
    energies, vectors = np.linalg.eigh(H.full())
    roots = np.sqrt(np.vectorize(marked)(energies - energies[:, None]))
    L = vectors @ (vectors.conj().T @ X.full() @ vectors * roots) @ vectors.conj().T
    return qutip.Qobj(L, dims=H.dims)


def assert_within_bars(result, exact):
    bars = np.array(result.error_bars(0.99999))
    np.testing.assert_array_less(abs(np.array(result.expect) - exact), bars + 1e-7)
    assert bars.max() < 0.15 * np.ptp(exact)


rng, TLIST = np.random.default_rng(0), np.linspace(0, 3, 4)
H, V, X, Z = (random_hermitian(5, rng) for _ in range(4))
PSI0 = qutip.basis(5, 0)


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("options", [{"rank": 1}, {"rank": 2, "method": "sparse"}, {"rank": 5}])
def test_it_agrees_with_mesolve(driven, options):
    whole = qutip.QobjEvo([H, [V, lambda t: 0.5 * np.sin(t)]]) if driven else H
    L = qutip.QobjEvo(lambda t: jump_operator(whole(t), X)) if driven else jump_operator(H, X)
    exact = qutip.mesolve(whole, PSI0, TLIST, [L], e_ops=Z, options=TIGHT).expect
    count = 8000 // options["rank"] ** 3
    result = solve(whole, PSI0, TLIST, a_ops=[(X, marked)], e_ops=Z, ntraj=count, options=options)
    assert_within_bars(result, exact)
    assert result.stats["num_collapse"] == 1 and result.positivity.first_time is None


def test_the_other_functions_take_it():
    a_ops, L = [(X, marked)], jump_operator(H, X)
    assert (steadystate(H, a_ops=a_ops) - qutip.steadystate(H, [L])).norm() < 1e-8
    heating = L.dag() * H * L - (L.dag() * L * H + H * L.dag() * L) / 2
    assert (bath_currents(H, a_ops)[0] - heating).norm() < 1e-12
    assert check_p_divisibility(H, a_ops=a_ops, sec_cutoff=-1).cp_divisible
    comparison = solve(H, PSI0, TLIST, a_ops=a_ops, e_ops=Z).compare_mesolve()
    assert comparison.agrees and "brmesolve has no such equation" in str(comparison)


def chain(count):
    """Spins in unequal fields, with complex hopping, and a bath that couples to two of them."""
    x, y, z = spins(count)
    terms = [(0.8 + 0.1 * k) * z[k] for k in range(count)]
    for k in range(count - 1):
        terms.append(0.4 * x[k] * x[k + 1] + 0.3 * x[k] * y[k + 1] + 0.2 * z[k] * z[k + 1])
    return sum(terms), [x[0] + 0.5 * y[-1], y[2]], z[0], qutip.basis([2] * count, [0] * count)


@pytest.mark.filterwarnings("ignore::qutip_pqsd.ToleranceWarning")
@pytest.mark.parametrize("rank", [1, 4, 32])
def test_a_window_wraps_it_and_measures_its_error(rank):
    H, Xs, Z, psi0 = chain(5)
    exact = qutip.mesolve(H, psi0, TLIST, [jump_operator(H, X) for X in Xs], e_ops=Z, options=TIGHT)
    call = {"a_ops": [(X, marked) for X in Xs], "sec_cutoff": -1, "e_ops": Z, "window": 3}
    result = solve(H, psi0, TLIST, **call, ntraj=1600 // rank, options={"rank": rank})
    assert_within_bars(pickle.loads(pickle.dumps(result)), exact.expect)
    if rank == 32:  # then nothing but the window is in error
        assert 1e-5 < abs(result.expect[0] - exact.expect[0]).max() < result.stats["window error"]
