"""One name changed in a call to another solver."""

import inspect
import pickle

import numpy as np
import pytest
import qutip
from support import TIGHT, assert_agrees, master, plus, sm, solve, sx, sy, sz, up

from qutip_pqsd import InputWarning, lindblad_form, psdesolve, steadystate

T = np.linspace(0, 1.5, 7)
WAVE = 1 + 0.8 * np.sin(3 * T)


def test_signature_begins_as_that_of_ssesolve():
    theirs, ours = (list(inspect.signature(f).parameters) for f in (qutip.ssesolve, psdesolve))
    theirs = [name for name in theirs if name != "kwargs"]  # QuTiP 5.2 ends with **kwargs
    assert ours[: len(theirs)] == theirs


def test_other_names_give_the_same_run():
    base = solve(sx, up, T, [(sm, 0.25)], e_ops=sz, ntraj=16)
    for keywords in (
        {"rho0": up, "c_ops": [0.5 * sm]},
        {"rho0": up, "c_ops": 0.5 * sm},
        {"state": up, "ops_and_rates": [(sm, 0.25)]},
        {"state": up, "ops_and_rates": [[sm, 0.25 + 0j]]},
        {"psi0": up, "sc_ops": (sm, np.array(0.25))},
        {"psi0": up, "sc_ops": [[sm, 0.5]]},
    ):
        other = solve(sx, tlist=T, e_ops=sz, ntraj=16, **keywords)
        np.testing.assert_allclose(other.expect, base.expect, atol=1e-10)


COEFFICIENTS = {
    "pythonic": lambda t, a: 1 + a * np.sin(3 * t),
    "with args": lambda t, args: 1 + args["a"] * np.sin(3 * t),
    "string": "1 + a * sin(3 * t)",
    "array": WAVE,
    "steps": qutip.coefficient(WAVE, tlist=T, order=0),
}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*cython")
@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("f", COEFFICIENTS.values(), ids=COEFFICIENTS)
def test_coefficients_in_h_amplitudes_and_rates(f, method):
    H, common = [sz, [sx, f]], {"e_ops": [sz, sy], "args": {"a": 0.8}}
    result = solve(H, up, T, [[sm, f], (sz, f)], ntraj=4000, options={"method": method}, **common)
    c_ops = [[sm, f], [qutip.lindblad_dissipator(sz), f]]
    assert_agrees(result, qutip.mesolve(H, up, T, c_ops, options=TIGHT, **common).expect)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: 1.0 * qutip.QobjEvo(f).dag().dag()], ids=["function", "QobjEvo"]
)
def test_functions_that_return_operators(wrap, method):
    H = wrap(lambda t: np.cos(2 * t) * sx + t * sz)
    L = wrap(lambda t: np.exp(2j * t) * sm + 0.4 * t * sz)
    result = solve(H, up, T, [L], e_ops=[sz, sx], ntraj=1500, options={"method": method})
    assert_agrees(result, qutip.mesolve(H, up, T, [L], e_ops=[sz, sx], options=TIGHT).expect)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_signed_rate_on_an_operator_that_turns(method):
    def turned(a, b):
        return qutip.QobjEvo([[a, lambda t: np.cos(t)], [b, lambda t: np.sin(t)]])

    channels = [(sx, 1), (turned(sy, sz), 1), (turned(sz, -sy), -1)]
    options = {"method": method, "on_negative": "raise"}
    result = solve(sz, plus, T, channels, e_ops=[sx, sy], ntraj=4000, options=options)
    assert_agrees(result, master(sz, plus, T, channels, [sx, sy]))


@pytest.mark.parametrize("layout", ["csr", "dense", "dia"])
def test_data_layouts(layout):
    a = qutip.destroy(12)
    objects = a + a.dag(), qutip.basis(12, 2), a, a.dag() * a
    results = [
        solve(H, psi, T, [L], e_ops=[N], ntraj=8).expect
        for H, psi, L, N in (objects, [x.to(layout) for x in objects])
    ]
    np.testing.assert_allclose(*results, atol=1e-12)


@pytest.mark.parametrize("method", ["dense", "sparse", "spectral"])
@pytest.mark.parametrize("channels", [[], None, [0 * sm], [(sm, 0)]])
def test_without_dissipation_it_is_sesolve(channels, method):
    result = solve(sx, up, T, channels, e_ops=sz, ntraj=3, options={"method": method})
    np.testing.assert_allclose(result.expect[0], np.cos(2 * T), atol=1e-6)
    assert result.std_expect[0].max() < 1e-6


@pytest.mark.parametrize("method", ["dense", "sparse", "spectral"])
@pytest.mark.parametrize("tlist", [[0.3], [0, 0, 0], [0, 0.5, 0.5, 1]])
def test_single_and_repeated_times(tlist, method):
    options = {"method": method, "store_states": True}
    H = [sz, [sz, lambda t: t]]
    result = solve(H, up, tlist, [(sm, lambda t: 1 + 0 * t)], e_ops=sz, ntraj=2000, options=options)
    assert_agrees(result, [2 * np.exp(tlist[0] - np.array(tlist)) - 1])
    assert len(result.states) == len(tlist)


def test_a_density_matrix_is_sampled():
    rho = 0.7 * plus.proj() + 0.3 * up.proj()
    result = solve(sy, rho, T, [sm], e_ops=[sx, sz], ntraj=20_000)
    assert_agrees(result, master(sy, rho, T, [(sm, 1)], [sx, sz]))


def test_a_space_restricted_in_excitations():
    a, b = qutip.enr_destroy([3, 3], 2)
    H, psi0 = a.dag() * b + b.dag() * a, qutip.enr_fock([3, 3], 2, [2, 0])
    result = solve(H, psi0, T, [b], e_ops=a.dag() * a, ntraj=2000, options={"store_states": True})
    assert_agrees(result, master(H, psi0, T, [(b, 1)], [a.dag() * a]))
    np.testing.assert_allclose(qutip.expect(a.dag() * a, result.states), result.expect[0])
    assert result.compare_mesolve().agrees


@pytest.mark.parametrize("first", [True, False])
def test_a_restricted_space_within_a_tensor_product(first):
    def joined(modes, qubit):
        return (modes & qubit) if first else (qubit & modes)

    a, b = (joined(op, qutip.qeye(2)) for op in qutip.enr_destroy([3, 4], 2))
    s, psi0 = (
        joined(qutip.enr_identity([3, 4], 2), sm),
        joined(qutip.enr_fock([3, 4], 2, [1, 0]), up),
    )
    half = a.dag() * s + 0.6j * a.dag() * b + 0.2 * s
    call, e_ops = (half + half.dag(), psi0, T, [b, 0.3 * s]), [a.dag() * a, s.dag() * s + 1]
    right = qutip.mesolve(*call, e_ops=e_ops, options=TIGHT | {"store_states": True})
    options = {"keep_runs_results": True, "store_states": True}
    result = pickle.loads(pickle.dumps(solve(*call, True, e_ops=e_ops, options=options)))
    assert_agrees(result, right.expect)
    assert result.compare_mesolve().agrees and abs(result.runs_states[0][0].overlap(psi0)) == 1
    assert (solve(*call, options={"method": "full"}).states[-1] - right.states[-1]).norm() < 1e-5
    rho, generator = steadystate(call[0], call[3]), qutip.liouvillian(call[0], call[3])
    assert np.abs(generator.full() @ rho.full().ravel("F")).max() < 1e-9
    assert lindblad_form(generator).liouvillian() == generator


def test_an_unnormalised_ket_is_normalised_aloud():
    with pytest.warns(InputWarning, match="psi0 has norm 2"):
        assert solve(sz, 2 * up, T, e_ops=sz, ntraj=1).expect[0] == pytest.approx(1)


def _failing(t):
    return 1 / (t < 0.7)


FEEDBACK = {"s": qutip.SSESolver.StateFeedback(up)}
BAD = [
    ({"H": sx + 1j * sz}, ValueError, "H is not Hermitian"),
    ({"H": 1e-20 * sm}, ValueError, "H is not Hermitian"),
    ({"H": [sz, [sm, lambda t: t > 1]]}, ValueError, "H is not Hermitian at t = 1"),
    ({"H": np.nan * sx}, ValueError, "H has entries that are NaN"),
    ({"H": up}, TypeError, "H must be a square"),
    ({"H": np.eye(2)}, TypeError, "H could not be read"),
    ({"H": [sz, [sx, WAVE[:3]]]}, ValueError, "H could not be read"),
    ({"psi0": 0 * up}, ValueError, "psi0 is zero"),
    ({"psi0": qutip.basis(3, 0)}, ValueError, "psi0 has dims"),
    ({"psi0": up.dag()}, TypeError, "psi0 must be"),
    ({"psi0": qutip.to_choi(sx)}, TypeError, "qutip.to_super"),
    ({"psi0": [(up, 0.5)]}, ValueError, "add up to 0.5"),
    ({"rho0": up}, TypeError, "initial state once"),
    ({"tlist": [0, 2, 1]}, ValueError, "tlist goes backwards"),
    ({"tlist": [0, np.inf]}, ValueError, "tlist holds"),
    ({"tlist": []}, ValueError, "tlist must"),
    ({"tlist": [0, 1j]}, TypeError, "tlist must"),
    ({"tlist": [0, 1e12]}, ValueError, r"about 1.\de\+14 steps, and the limit"),
    ({"sc_ops": [sm & sm]}, ValueError, r"sc_ops\[0\] has dims"),
    ({"sc_ops": [sm, (sz, np.nan)]}, ValueError, r"rate of sc_ops\[1\] is nan"),
    ({"sc_ops": [(sz, 1j)]}, ValueError, "is complex"),
    ({"sc_ops": [(sz, lambda t: 1 + 1j * t)]}, ValueError, "is complex at t = 1.5"),
    ({"sc_ops": [(sz, 1, 2)]}, TypeError, "must be a pair"),
    ({"sc_ops": [[sz, -0.5]]}, ValueError, r"\+0.25.*\(op, -0.5\)"),
    ({"sc_ops": [sz, -0.5]}, ValueError, r"\(op, -0.5\)"),
    ({"sc_ops": [(sz, lambda t: np.nan if t > 0.7 else 1)]}, ValueError, "not finite.*t = 0.70"),
    ({"sc_ops": [[sz, _failing]]}, ValueError, "ZeroDivisionError.*t = 0.70"),
    ({"sc_ops": [lambda t: sz * _failing(t)]}, ValueError, "ZeroDivisionError.*t = 0.70"),
    ({"sc_ops": [(sx, lambda w: 1.0)]}, ValueError, "a_ops="),
    ({"sc_ops": [[sx, "0.1 * (w > 0)"]]}, ValueError, "a_ops="),
    ({"sc_ops": [(sx, qutip.OhmicEnvironment(1, 1, 1, 1))]}, ValueError, "a_ops="),
    ({"sc_ops": [qutip.spre(sx)]}, ValueError, "does not preserve"),
    ({"heterodyne": 0.1}, TypeError, "sec_cutoff="),
    ({"e_ops": [qutip.num(3)]}, ValueError, r"e_ops\[0\] has dims"),
    ({"e_ops": ["sz"]}, TypeError, r"e_ops\[0\] must be"),
    ({"e_ops": lambda t, psi: psi.proj()}, TypeError, "cannot be averaged"),
    ({"e_ops": lambda t, psi: np.nan if t > 0.9 else 0}, ValueError, "not finite at t = 1"),
    ({"args": [1]}, TypeError, "args must be"),
    ({"args": FEEDBACK}, ValueError, "feedback"),
    ({"H": qutip.QobjEvo([sx, lambda t, s: 1], args=FEEDBACK)}, ValueError, "feedback"),
    ({"ntraj": 0}, ValueError, "ntraj must"),
    ({"ntraj": 2.5}, ValueError, "ntraj must"),
    ({"ntraj": [1, 2]}, TypeError, "ntraj must"),
    ({"ntraj": 10**12, "options": {"keep_runs_results": True}}, ValueError, "GB.*limit"),
    ({"seeds": [1, 2]}, ValueError, "seeds holds 2"),
    ({"seeds": 1.5}, TypeError, "seeds must"),
    ({"timeout": -1}, ValueError, "timeout must"),
    ({"target_tol": 0.1}, ValueError, "Pass e_ops"),
    ({"target_tol": -1, "e_ops": sz}, ValueError, "target_tol must"),
    ({"options": {"store_state": True}}, KeyError, "Did you mean 'store_states'"),
    ({"options": {"nstep": 10}}, KeyError, "not an option"),
    *(({"options": {"rank": r}}, ValueError, "'rank'.*'auto'") for r in (0, -1, 2.5, "full")),
    *(({"options": {"rank": r}}, TypeError, "'rank'.*'auto'") for r in (True, [2])),
    ({"options": {"rank": 2, "method": "spectral"}}, ValueError, "at rank 1"),
    ({"lamb_shift": True}, ValueError, "Pass a_ops too"),
    ({"bath_memory": "yes"}, TypeError, "bath_memory must"),
    ({"options": {"method": "plateau"}}, ValueError, "'auto'"),
    ({"options": {"dt": 0}}, ValueError, "dt"),
    ({"options": {"dt": 1e-12}}, ValueError, "steps, and the limit"),
    ({"options": {"on_negative": "clip"}}, ValueError, "'weight', 'raise'"),
]


@pytest.mark.parametrize(("change", "kind", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input(change, kind, message):
    with pytest.raises(kind, match=message):
        solve(**{"H": sx, "psi0": up, "tlist": T, "sc_ops": [sm], "ntraj": 4, **change})


def test_tensor_structure_must_match():
    with pytest.raises(ValueError, match="psi0 has dims"):
        solve(sx & sx, qutip.basis(4, 0), T)


def test_states_that_cannot_fit_are_refused():
    n = 2**20
    with pytest.raises(ValueError, match="GB.*Pass e_ops"):
        solve(qutip.num(n), qutip.basis(n, 0), T)
