"""Correlated baths and rotating-wave couplings, against the Redfield equation's definition."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import expit
from support import TIGHT, random_hermitian, random_operator, sm, solve, spins, sx, sz, up, weighted

import qutip_pqsd as pq

pytestmark = [weighted, pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")]
FULL, T = {"method": "full"}, np.linspace(0, 4, 5)
rng = np.random.default_rng(0)
H, Z = random_hermitian(3, rng), random_hermitian(3, rng)
OPS, PSI = [random_operator(3, rng) for _ in range(3)], qutip.Qobj([0.6, 0.48j, 0.64])
C = (lambda A: A @ A.conj().T)(random_operator(3, rng).full()[:, :2])  # of rank two
OHMIC = qutip.OhmicEnvironment(T=0.8, alpha=0.1, wc=3.0, s=1.0)

# A matrix of correlation functions, sum_k v_k v_k+ exp(-nu_k t), with its closed transforms.
MODES = [
    (np.outer(v, v.conj()), nu) for v, nu in zip(0.3 * OPS[0].full()[:2, :2], (2 + 1j, 3 - 2j))
]


def gamma_of_modes(w, t=np.inf):
    return sum(M * -np.expm1(-(nu - 1j * w) * min(t, 50)) / (nu - 1j * w) for M, nu in MODES)


def of_modes(w):
    (A, mu), (B, nu) = MODES
    return A * (2 / (mu - 1j * w)).real + B * (2 / (nu - 1j * w)).real


def delayed(w):
    phases = np.exp(0.7j * w * np.arange(3))
    return 0.1 * expit(w) * (0.8 * np.outer(phases, phases.conj()) + 0.2 * np.eye(3))


def dissipator(H, ops, gamma, secular=False):
    """The terms of X_a with Y_a = sum_b X_b Gamma_ab, as a superoperator."""
    energies, V = np.linalg.eigh(H.full())
    gaps, one = (energies - energies[:, None]).round(12), np.eye(len(V))
    Xs = np.array([V.conj().T @ op.full() @ V for op in ops])
    Ys = np.einsum("ijab,bij->aij", [[gamma(w) for w in row] for row in gaps], Xs)
    R = 0
    for X, Y in zip(Xs, Ys):
        K = X.conj().T @ Y
        R = (
            R
            + np.kron(X.conj(), Y)
            + np.kron(Y.conj(), X)
            - np.kron(one, K)
            - np.kron(K.conj(), one)
        )
    if secular:
        R = R * (np.abs(np.subtract.outer(gaps.ravel("F"), gaps.ravel("F"))) < 1e-8)
    turn = np.kron(V.conj(), V)
    return qutip.Qobj(turn @ R @ turn.conj().T, dims=[H.dims] * 2)


def one_sided(S, frame=0.0):
    """Gamma of A and its adjoint without the shift."""
    return lambda w: np.diag([S(w + frame) * (w + frame > 0), S(w - frame) * (w - frame < 0)]) / 2


def evolved(G, psi=PSI, e_op=Z):
    return qutip.mesolve(G, psi, T, e_ops=e_op, options=TIGHT).expect[0]


def assert_within(result, exact, widest=1e-4):
    np.testing.assert_array_less(
        abs(result.expect[0] - exact), result.error_bars(1 - 7e-6)[0] + 1e-7
    )
    assert result.error_bars()[0].max() < widest


S = OHMIC.power_spectrum
ADJOINTS = [OPS[0], OPS[0].dag()]
ENTRIES = {
    "constant": (pq.correlated(OPS, OHMIC, C), OPS, lambda w: C * S(w) / 2),
    "function": (pq.correlated(OPS, delayed), OPS, lambda w: delayed(w) / 2),
    "rotating": (pq.rotating_wave(OPS[0], OHMIC), ADJOINTS, one_sided(S)),
    "frame": (pq.rotating_wave(OPS[0], OHMIC, 0.9), ADJOINTS, one_sided(S, 0.9)),
    "string": (
        pq.rotating_wave(OPS[0], "0.1 * exp(w / 3)", 0.9),
        ADJOINTS,
        one_sided(lambda w: 0.1 * np.exp(w / 3), 0.9),
    ),
}


@pytest.mark.parametrize("secular", [False, True])
@pytest.mark.parametrize("kind", ENTRIES)
def test_the_equation_its_steady_state_and_its_current(kind, secular):
    entry, ops, gamma = ENTRIES[kind]
    D, call = dissipator(H, ops, gamma, secular), {"sec_cutoff": 1e-6 if secular else -1}
    G = qutip.liouvillian(H) + D
    found = pq.redfield_to_lindblad(H, [entry], **call).liouvillian()
    np.testing.assert_allclose(found.full(), G.full(), atol=1e-12)
    assert (pq.steadystate(H, a_ops=entry, **call) - qutip.steadystate(G)).norm() < 1e-8
    _, current = pq.bath_currents(H, [(Z, OHMIC), entry], of=Z, **call)
    assert qutip.expect(current, PSI) == pytest.approx(qutip.expect(Z, D(PSI.proj())))


@pytest.mark.parametrize("kind, rank", [("constant", 1), ("function", 1), ("frame", 3)])
def test_a_run_and_its_comparison(kind, rank):
    entry, ops, gamma = ENTRIES[kind]
    result = solve(H, PSI, T, [entry], -1, e_ops=Z, ntraj=2000, options={"rank": rank})
    assert_within(result, evolved(qutip.liouvillian(H) + dissipator(H, ops, gamma)), 0.03)
    assert result.compare_mesolve().agrees and "neither correlated" in str(result.comparison)
    assert result.stats["num_collapse"] <= 2 * len(ops)


def test_a_common_bath_is_one_coupling_and_independent_ones_are_several():
    Xs = [op + op.dag() for op in OPS]
    for matrix, a_ops in (
        (np.ones((3, 3)), [(sum(Xs), OHMIC)]),
        (np.eye(3), [(X, OHMIC) for X in Xs]),
        (np.zeros((3, 3)), []),
    ):
        ours, theirs = (
            pq.redfield_to_lindblad(H, x) for x in ([pq.correlated(Xs, OHMIC, matrix)], a_ops)
        )
        assert (ours.liouvillian() - theirs.liouvillian()).norm("max") < 1e-12


def test_the_shift_and_the_memory_of_a_matrix():
    call = {"a_ops": [pq.correlated(OPS[:2], of_modes)], "e_ops": Z, "options": FULL}
    G = qutip.liouvillian(H)
    shifted = solve(H, PSI, T, **call, sec_cutoff=-1, lamb_shift=True)
    assert_within(shifted, evolved(G + dissipator(H, OPS[:2], gamma_of_modes)))
    moving = qutip.QobjEvo(lambda t: G + dissipator(H, OPS[:2], lambda w: gamma_of_modes(w, t)))
    assert_within(solve(H, PSI, T, **call, bath_memory=True), evolved(moving))


@pytest.mark.parametrize("frame", [0.0, 5.0])
def test_a_cavity_has_the_shift_of_the_rotating_wave_at_any_temperature(frame):
    """In that coupling <a> turns and decays by the transform of the spectral density alone."""
    a, w0, J = qutip.destroy(14), 5.3, OHMIC.spectral_density
    shift = -quad(J, 0, 200, weight="cauchy", wvar=w0, limit=200)[0] / np.pi
    call = {"a_ops": [pq.rotating_wave(a, OHMIC, frame)], "lamb_shift": True, "options": FULL}
    result = solve((w0 - frame) * a.dag() * a, qutip.coherent(14, 0.7), T, e_ops=a, **call)
    assert_within(result, 0.7 * np.exp(-(J(w0) + 1j * (w0 - frame + shift)) * T))


@pytest.mark.parametrize("frame", [0.0, 40.0])
def test_an_atom_in_a_cold_lorentzian_bath_has_its_second_order_decay(frame):
    """The line lies so far from zero that C(t) is one exponential, to 1e-4."""
    bath = qutip.ExponentialBosonicEnvironment(exponents=[qutip.CFExponent("R", 0.2, 1 + 40j)])
    call = {"a_ops": [pq.rotating_wave(sm, bath, frame)], "bath_memory": True, "options": FULL}
    result = solve((40.5 - frame) * sz / 2, up, T, e_ops=up.proj(), **call)
    z = 1 - 0.5j
    exact = np.exp(-0.4 * (T / z + np.expm1(-z * T) / z**2).real)
    np.testing.assert_allclose(result.expect[0], exact, atol=3e-4)


@pytest.mark.parametrize("more", [{"sec_cutoff": -1}, {"sec_cutoff": -1, "lamb_shift": True}])
def test_a_periodic_drive_in_the_laboratory_is_a_constant_one_in_its_frame(more):
    drive = [[0.3 * sm, lambda t: np.exp(2j * t)], [0.3 * sm.dag(), lambda t: np.exp(-2j * t)]]
    call = {"e_ops": sz, "options": FULL, **more}
    lab = solve(
        [1.1 * sz, *drive], up, T, a_ops=[pq.rotating_wave(sm, OHMIC)], period=np.pi, **call
    )
    turning = solve(0.1 * sz + 0.3 * sx, up, T, a_ops=[pq.rotating_wave(sm, OHMIC, 2)], **call)
    assert_within(lab, turning.expect[0])


@pytest.mark.parametrize("cutoff", [-1, 0.1])
@pytest.mark.parametrize("period", [None, np.pi])
def test_under_a_drive_a_function_is_as_good_as_its_constant_correlations(period, cutoff):
    drive, matrix = [H, [Z, lambda t: 0.2 * np.cos(2 * t)]], C[:2, :2]
    ops = [OPS[0], qutip.QobjEvo([OPS[1], lambda t: np.exp(2j * t)])]
    entries = pq.correlated(ops, OHMIC, matrix), pq.correlated(ops, lambda w: S(w) * matrix)
    call = {"e_ops": Z, "options": FULL, "sec_cutoff": cutoff, "period": period, "target_tol": 1e-3}
    first, second = (solve(drive, PSI, T / 2, a_ops=[entry], **call) for entry in entries)
    np.testing.assert_allclose(first.expect, second.expect, atol=2e-4)


@pytest.mark.filterwarnings("ignore::qutip_pqsd.ToleranceWarning")
@pytest.mark.parametrize("kind, rank", [("function", 16), ("function", 4), ("rotating", 16)])
def test_windows(kind, rank):
    x, y, z = spins(4)
    chain = sum((1 + k / 7) * z[k] for k in range(4)) + sum(0.2 * a * b for a, b in zip(x, y[1:]))
    ops = [(x[0] - 1j * y[0]) / 2, y[3]]
    entry, gamma = pq.correlated(ops, of_modes), lambda w: of_modes(w) / 2
    if kind == "rotating":
        entry, ops, gamma = pq.rotating_wave(ops[0], OHMIC), [ops[0], ops[0].dag()], one_sided(S)
    psi, seen = qutip.tensor([qutip.Qobj([0.8, 0.6j])] * 4), z[0] + x[0] * y[3]
    call = {"a_ops": [entry], "sec_cutoff": -1, "window": 3, "e_ops": seen, "ntraj": 20}
    result = solve(chain, psi, T, **call, options={"rank": rank})
    exact = evolved(qutip.liouvillian(chain) + dissipator(chain, ops, gamma), psi, seen)
    assert result.stats["window"] == 3
    assert_within(pickle.loads(pickle.dumps(result)), exact, 0.03)


def test_a_lead_in_a_frame_and_leads_with_correlations():
    d, lead = qutip.destroy(2), qutip.LorentzianEnvironment(T=0.5, mu=0.3, gamma=0.2, W=4)
    for energy, entry in (
        (0.2, pq.rotating_wave(d, lead, 0.8)),
        (1.0, pq.correlated([d, 2j * d], lead, C[:2, :2])),
    ):
        rho = pq.steadystate(energy * d.dag() * d, a_ops=[entry])
        assert rho[1, 1] == pytest.approx(expit(-0.7 / 0.5))


def test_the_function_takes_args_and_is_read_anew_in_each_run():
    size = [1.0]

    def spectra(w, rate):
        return rate * size[0] * np.eye(2)

    solver = pq.PSDESolver(
        [sz, [sz, lambda t: np.cos(t)]],
        a_ops=[pq.correlated([sm, sm], spectra)],
        sec_cutoff=-1,
        args={"rate": 0.1},
        options=FULL | {"progress_bar": ""},
    )
    for size[0], args, rate in (1.0, None, 0.2), (2.0, None, 0.4), (2.0, {"rate": 0.2}, 0.8):
        assert_within(solver.run(up, T, e_ops=up.proj(), args=args), np.exp(-rate * T))


def run(entry):
    return solve(sz, up, T, a_ops=[entry])


BY_TIME = qutip.BosonicEnvironment.from_correlation_function(lambda t: np.exp(-abs(t)))


@pytest.mark.parametrize(
    "message, call",
    [
        (
            r"a_ops\[0\] is not Hermitian at w = 2",
            lambda: run(pq.correlated([sm, sm], lambda w: [[1, 0.5j], [0.5j, 1]])),
        ),
        (
            "negative eigenvalue -1 at w = 2",
            lambda: run(pq.correlated([sm, sx], lambda w: [[1, max(w, 0)], [max(w, 0), 1]])),
        ),
        ("correlations has the negative", lambda: pq.correlated([sx, sz], OHMIC, [[1, 2], [2, 1]])),
        ("correlations is not Hermitian", lambda: pq.correlated([sx, sz], OHMIC, [[1, 1], [0, 1]])),
        ("must be a 2 x 2", lambda: pq.correlated([sx, sz], OHMIC, np.eye(3))),
        ("must be a 2 x 2", lambda: run(pq.correlated([sx, sz], lambda w: 1.0))),
        ("no correlations", lambda: run(pq.correlated([sx, sz], OHMIC))),
        ("returns a matrix", lambda: run(pq.correlated([sx, sz], of_modes, np.eye(2)))),
        (
            "not finite at w = 0",
            lambda: run(pq.correlated([sx, sz], lambda w: 1 / w**2 * np.eye(2))),
        ),
        ("must be a list", lambda: pq.correlated(sx, OHMIC)),
        ("frequency must be", lambda: pq.rotating_wave(sm, OHMIC, 1j)),
        ("cannot split", lambda: run(pq.rotating_wave(sm, BY_TIME))),
        (r"rotating_wave\(A.*correlated\(", lambda: run((sm, OHMIC))),
        ("Pass it in a_ops", lambda: solve(sz, up, T, c_ops=[pq.rotating_wave(sm, OHMIC)])),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
