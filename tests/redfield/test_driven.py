"""Memory under a drive, for baths that are no sums of exponentials."""

import copy
import pickle

import numpy as np
import pytest
import qutip
from qutip.solver.heom import heomsolve
from scipy.integrate import solve_ivp
from support import TIGHT, plus, sm, solve, sx, sy, sz, up, weighted

from qutip_pqsd import PSDESolver, redfield_to_lindblad

pytestmark = weighted
Bath, FULL = qutip.BosonicEnvironment, {"rank": 2}
T, JUMPS = np.linspace(0, 10, 6), [2.2, 2.7, 4.9, 5.4, 7.6, 8.1]


def pulses(t):
    return 3.0 * (t % 2.7 > 2.2)


SYSTEMS = {
    "a cosine": ([sz / 2, [sx, lambda t: 0.8 * np.cos(1.3 * t)]], sz + sy / 2),
    "square pulses": ([sz / 2, [sx, pulses]], sz),
    "a switched coupling": (sz / 2 + 0.2 * sy, [0.3 * sx, [sz / 3, pulses]]),
}
# Each with the range of its spectrum.
BATHS = {
    "a hard cutoff": (Bath.from_spectral_density(lambda w: 0.01 * w, wMax=7.3, T=0.5), -7.3, 7.3),
    "an echo": (
        Bath.from_power_spectrum(lambda w: np.exp(-((w - 12) ** 2)) * (1 + np.cos(6 * w)) / 2),
        6,
        18,
    ),
    "a power-law tail": (qutip.OhmicEnvironment(0, 0.05, 0.5, 1), 0, 14),
}


def _by_modes(H, X, bath, low, high):
    """<sx> from the equation with one auxiliary matrix for each of many undamped modes."""
    H, X, (x, weights) = qutip.QobjEvo(H), qutip.QobjEvo(X), np.polynomial.legendre.leggauss(120)
    w = low + (high - low) * (x + 1) / 2
    c = bath.power_spectrum(w) * weights * (high - low) / (4 * np.pi)

    def derivative(t, flat, a, b):
        inside, y = np.clip(t, a + 1e-12, b - 1e-12), flat.reshape(-1, 2, 2)
        h, coupling, (rho, U), turn = H(inside).full(), X(inside).full(), y[:2], np.exp(1j * w * t)
        Y = U @ np.tensordot(c / turn, y[2:], 1) @ U.conj().T
        half = Y @ rho @ coupling - coupling @ Y @ rho - 1j * h @ rho
        seen = np.outer(turn, U.conj().T @ coupling @ U)
        return np.r_[(half + half.conj().T).ravel(), -1j * (h @ U).ravel(), seen.ravel()]

    y, found, times = (
        np.r_[[0.5] * 4, 1, 0, 0, 1 + 0j, np.zeros(4 * len(w))],
        [1.0],
        np.union1d(T, JUMPS),
    )
    for span in zip(times, times[1:]):
        y = solve_ivp(derivative, span, y, "DOP853", args=span, rtol=1e-10, atol=1e-11).y[:, -1]
        found += [2 * y[1].real] * int(span[1] in T)
    return np.array(found)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", BATHS)
def test_run_and_step_agree_with_discrete_modes(name, system):
    (H, X), bath = SYSTEMS[system], BATHS[name][0]
    exact, call = _by_modes(H, X, *BATHS[name]), {"a_ops": [(X, bath)], "bath_memory": True}
    result = solve(H, plus, T, **call, e_ops=[sx], options=FULL)
    np.testing.assert_array_less(abs(result.expect[0] - exact), result.error_bars()[0] + 1e-9)
    assert result.error_bars()[0].max() < 1e-5
    solver = PSDESolver(H, **call, options=FULL)
    solver.start(plus, 0.0)
    solver.step(1e-6)  # which must not set the scale for the rest
    stepped = [qutip.expect(sx, solver.step(t)) for t in T[1:]]
    np.testing.assert_allclose(stepped, exact[1:], atol=1e-6)


def test_the_converted_form_has_the_same_memory():
    (H, X), limits = SYSTEMS["a cosine"], BATHS["a hard cutoff"]
    G = redfield_to_lindblad(H, [(X, limits[0])], bath_memory=True).liouvillian()
    found = qutip.mesolve(G, plus, T[:3], e_ops=[sx], options={"atol": 1e-9}).expect[0]
    np.testing.assert_allclose(found, _by_modes(H, X, *limits)[:3], atol=1e-5)


def test_a_long_run_forgets_its_start_and_follows_the_drive():
    """After some decay times the state has the period of the drive, however long the past."""
    H, bath = SYSTEMS["a cosine"][0], qutip.OhmicEnvironment(0.5, 0.05, 2.0, 1)
    call = {"a_ops": [(sz, bath)], "bath_memory": True, "e_ops": [sx], "options": {"rank": "auto"}}
    short, long = (solve(H, up, [0, cycles * 2 * np.pi / 1.3], **call) for cycles in (60, 200))
    assert long.stats["rank"] == 2 and abs(long.expect[0][-1]) > 0.05
    assert long.expect[0][-1] == pytest.approx(short.expect[0][-1], abs=1e-5)


@pytest.mark.parametrize(
    ("bath", "duplicate"),
    [
        (qutip.ExponentialBosonicEnvironment([0.5], [20.0], [], []), copy.copy),  # soon forgotten
        (qutip.DrudeLorentzEnvironment(0.5, 0.02, 1.0), lambda x: pickle.loads(pickle.dumps(x))),
    ],
)
def test_a_stepped_solver_is_duplicated_with_its_memory(bath, duplicate):
    call = {"a_ops": [(sx, bath)], "bath_memory": True, "options": FULL | {"progress_bar": ""}}
    solver = PSDESolver([sz, [sx, pulses]], **call)
    solver.start(up, 0.0)
    for t in 2.0, 4.0, 4.9, 5.0:
        solver.step(t)
    exact = solver.run(up, [0, 6], e_ops=[sz]).expect[0][-1]
    for twin in duplicate(solver), solver:
        assert qutip.expect(sz, twin.step(6.0)) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("amplitude", [0, 1])
def test_the_miss_of_a_fermionic_level_against_heom_shrinks_with_the_coupling(amplitude):
    H = (
        qutip.QobjEvo([0.4 * sz, [sz, lambda t: amplitude * np.cos(t) / 2]])
        if amplitude
        else 0.4 * sz
    )
    misses, markovian = [], []
    for gamma in 0.02, 0.005:
        lead = qutip.LorentzianEnvironment(T=0.5, mu=0.3, gamma=gamma, W=1.0, omega0=-0.2)
        quiet = TIGHT | {"progress_bar": ""}
        exact = heomsolve(H, (lead.approx_by_pade(5), sm), 2, up.proj(), T, e_ops=sz, options=quiet)
        for found, memory in (misses, True), (markovian, False):
            call = {"a_ops": [(sm, lead)], "bath_memory": memory, "e_ops": sz, "options": FULL}
            found.append(abs(solve(H, up, T, **call).expect[0] - exact.expect[0]).max())
    assert misses[1] < misses[0] / 12 and misses[1] < markovian[1] / 20
