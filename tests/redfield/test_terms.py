import tracemalloc
from functools import partial

import numpy as np
import pytest
import qutip
from qutip.core.blochredfield import SpectraCoefficient
from support import (
    TIGHT,
    assert_agrees,
    ohmic,
    random_symmetric,
    sm,
    solve,
    sx,
    sz,
    up,
    weighted,
)

from qutip_pqsd import InputWarning, PSDESolver, check_p_divisibility, redfield_to_lindblad

rng = np.random.default_rng(0)
one, spectrum = qutip.qeye(2), ohmic(0.1, 1.0)
GRID = np.linspace(-9, 9, 61)
SPECTRA = {
    "function": spectrum,
    "string": "0.1 * exp(w / 3)",
    "coefficient": qutip.coefficient(lambda t, w: 0.1 * np.exp(w / 3), args={"w": 0}),
    "array": qutip.coefficient(0.1 * np.exp(GRID / 3), tlist=GRID),
    "environment": qutip.DrudeLorentzEnvironment(1.0, 0.1, 2.0),
}
SYSTEMS = {
    "random": (random_symmetric(4, rng), [random_symmetric(4, rng), random_symmetric(4, rng)]),
    "degenerate": ((sz & one) + (one & sz), [(sx & one) + (one & sx), sz & sx]),
}


def _assert_equal_tensors(H, a_ops, cutoff, c_ops=None):
    form = redfield_to_lindblad(H, a_ops, cutoff, c_ops=c_ops)
    tensor = qutip.bloch_redfield_tensor(H, a_ops, c_ops, sec_cutoff=cutoff, fock_basis=True)
    np.testing.assert_allclose(form.liouvillian().full(), tensor.full(), atol=1e-12)
    assert form.H.dims == H.dims


@pytest.mark.parametrize("cutoff", [-1, 0.1, 3.0])
@pytest.mark.parametrize("system", SYSTEMS)
def test_it_equals_qutips_tensor(system, cutoff):
    H, couplings = SYSTEMS[system]
    _assert_equal_tensors(H, [(X, spectrum) for X in couplings], cutoff, [0.3 * couplings[0] * H])


@pytest.mark.filterwarnings("ignore:.*cython")
@pytest.mark.parametrize("cutoff", [-1, 0.1])
@pytest.mark.parametrize("form", SPECTRA)
def test_forms_of_spectrum(form, cutoff):
    H, couplings = SYSTEMS["random"]
    _assert_equal_tensors(H, [(couplings[0], SPECTRA[form])], cutoff)


@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_a_fermionic_environment(cutoff):
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = a.dag() * a + 0.3 * (a.dag() * b + b.dag() * a) + 1.7 * b.dag() * b
    _assert_equal_tensors(H, [(a, qutip.LorentzianEnvironment(0.7, 0.4, 0.2, 3.0))], cutoff)


@pytest.mark.parametrize("cutoff", [-1, 0.1, 3.0])
def test_complex_couplings_give_the_same_equation_in_any_basis(cutoff):
    (H, (X, _)), U = SYSTEMS["random"], qutip.rand_unitary(4, seed=1)
    tensor = qutip.bloch_redfield_tensor(H, [(X, spectrum)], sec_cutoff=cutoff, fock_basis=True)
    form = redfield_to_lindblad(U * H * U.dag(), [(U * X * U.dag(), spectrum)], cutoff)
    expected = qutip.to_super(U) * tensor * qutip.to_super(U.dag())
    np.testing.assert_allclose(form.liouvillian().full(), expected.full(), atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_a_flat_spectrum_gives_the_dissipator_of_a_complex_coupling():
    a_ops = [(sx + qutip.sigmay(), lambda w: 1.0)]
    assert redfield_to_lindblad(sz, a_ops, -1).liouvillian() == qutip.liouvillian(sz, [a_ops[0][0]])


def test_a_large_system_needs_no_superoperator():
    H, X = random_symmetric(500, rng), random_symmetric(500, rng)
    tracemalloc.start()
    form = redfield_to_lindblad(H, [(X, lambda w: 0.1 + 0.01 * w)], sec_cutoff=-1)
    largest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [np.sign(rate) for _, rate in form.ops_and_rates] == [1, -1]
    assert largest < 30 * 16 * 500**2  # dense complex matrices
    with pytest.raises(ValueError, match="GB.*sec_cutoff=-1"):
        redfield_to_lindblad(H, [(X, spectrum)])
    with pytest.raises(ValueError, match="GB"):
        form.liouvillian()


@pytest.mark.parametrize(
    ("H", "a_ops", "message"),
    [
        (sz, [(sm, spectrum)], "not Hermitian"),
        (sz, [(sx, lambda omega: 1.0)], "Name its parameter `w`"),
        (sz, [(sx, lambda w: np.inf)], "not finite at w"),
        (sz, [(sx, lambda t, w: 1 + t)], "depends on time"),
    ],
)
def test_refusals(H, a_ops, message):
    with pytest.raises(ValueError, match=message):
        redfield_to_lindblad(H, a_ops)


def _exciton():
    hopping = np.diag([-0.9, 0.3, -0.5, -0.7, 0.8, 0.4], 1)
    H = qutip.Qobj(np.diag([2.0, 3.2, 0, 1.1, 2.7, 4.2, 2.3]) + hopping + hopping.T)
    sites = [qutip.fock_dm(7, k) for k in range(7)]
    return H, sites, [(site, ohmic(0.3, 2.0)) for site in sites]


@weighted
@pytest.mark.parametrize(("method", "ntraj"), [("auto", 3000), ("sparse", 1000)])
def test_seven_sites_agree_with_brmesolve(method, ntraj):
    (H, sites, a_ops), T = _exciton(), np.linspace(0, 3, 7)
    call = {"a_ops": a_ops, "sec_cutoff": -1, "e_ops": sites[:2]}
    result = solve(H, qutip.basis(7, 0), T, ntraj=ntraj, options={"method": method}, **call)
    assert_agrees(result, qutip.brmesolve(H, qutip.basis(7, 0), T, options=TIGHT, **call).expect)


def test_a_secular_equation_relaxes_to_boltzmann():
    H, _, a_ops = _exciton()
    energies, states = H.eigenstates()
    e_ops, options = [state.proj() for state in states], {"dt": 0.5, "on_negative": "raise"}
    result = solve(H, states[-1], [0, 300], a_ops=a_ops, e_ops=e_ops, ntraj=3000, options=options)
    boltzmann = np.exp(-energies / 2) / np.exp(-energies / 2).sum()
    assert_agrees(result, np.c_[np.arange(7) == 6, boltzmann])


@weighted
@pytest.mark.parametrize(("cutoff", "method"), [(-1, "dense"), (0.1, "dense"), (0.1, "sparse")])
def test_time_dependent_h_coupling_and_spectrum(cutoff, method):
    H, T = [sz, [sx, lambda t: np.sin(2 * t)]], np.linspace(0, 2, 5)
    a_ops = [(qutip.QobjEvo([sx, [sz, lambda t: t / 2]]), lambda t, w: (3 + t) * spectrum(w))]
    call = {"a_ops": a_ops, "sec_cutoff": cutoff, "e_ops": [sz, sx], "c_ops": [0.3 * sm]}
    result = solve(H, up, T, ntraj=3000, options={"method": method}, **call)
    exact = qutip.brmesolve(H, up, T, options=TIGHT, **call).expect
    assert_agrees(result, exact)
    np.testing.assert_allclose(result.compare_mesolve().reference.expect, exact, atol=1e-6)


EXCITED = up.proj()


def _sweep(width):
    H = [[EXCITED, lambda t: 2 * np.pi * (4 + 0.02 * t)]]
    return H, [(sx, lambda w: 0.02 / width * (abs(w / (2 * np.pi) - 4.7) < width / 2))]


@pytest.mark.parametrize("width", [0.1, 1e-3])
def test_a_level_swept_through_a_lossy_band(width):
    H, a_ops = _sweep(width)
    result = solve(H, up, [0, 100], a_ops=a_ops, e_ops=EXCITED, ntraj=4000)
    assert_agrees(result, [[1, np.exp(-1)]])
    report = check_p_divisibility(H, a_ops=a_ops, sec_cutoff=-1, tlist=[0, 100])
    assert report.p_divisible is False and report.p_lost_at == pytest.approx(
        35 - 25 * width, abs=1e-3
    )


def test_tlist_and_max_step_find_a_still_narrower_band():
    H, a_ops = _sweep(2e-7)
    result = solve(H, up, [0, 35, 100], a_ops=a_ops, e_ops=EXCITED, options={"rank": 2})
    assert result.expect[0][-1] == pytest.approx(np.exp(-1), abs=1e-4)
    H, a_ops = _sweep(1e-5)
    report = check_p_divisibility(H, a_ops=a_ops, sec_cutoff=-1, tlist=[0, 100], max_step=5e-4)
    assert report.p_lost_at == pytest.approx(35, abs=1e-3)


def test_a_spectrum_that_is_on_only_for_a_while():
    def late(t, w):
        return 2.0 * (w > 0) * (61 < t < 61.5)

    result = solve(
        EXCITED, up, [0, 100], a_ops=[(qutip.QobjEvo(sx), late)], e_ops=EXCITED, ntraj=4000
    )
    assert_agrees(result, [[1, np.exp(-1)]])
    with pytest.raises(ValueError, match="depends on time"):
        solve(EXCITED, up, [0, 100], a_ops=[(sx, late)])


def test_brmesolve_is_no_reference_for_a_coupling_that_turns_complex_late():
    X = qutip.QobjEvo([sx, [qutip.sigmay(), lambda t: 1.0 * (t > 3)]])
    call = {"a_ops": [(X, spectrum)], "sec_cutoff": -1, "e_ops": sz, "options": {"rank": 2}}
    comparison = solve(sz, up, [0, 4], **call).compare_mesolve()
    assert comparison.agrees and "conjugates" in comparison.reference.stats["reason"]


def _linear(w, k=0.3):
    return k * w * (w > 0)


@pytest.mark.parametrize("coupling", [sx, qutip.QobjEvo(sx)])
@pytest.mark.parametrize(
    ("function", "args", "rate"),
    [(_linear, None, 0.3), (partial(_linear, k=0.5), None, 0.5), (_linear, {"k": 0.7}, 0.7)],
)
def test_a_spectrum_gets_its_frequency_and_its_arguments(function, args, rate, coupling):
    call = {"a_ops": [(coupling, function)], "args": args, "options": {"rank": 2}}
    assert solve(EXCITED, up, [0, 3], **call, e_ops=EXCITED).expect[0][-1] == pytest.approx(
        np.exp(-3 * rate)
    )


def test_new_args_reach_a_coefficient_spectrum():
    flat = qutip.coefficient(lambda t, w, g: g * (w > 0), args={"w": 0, "g": 0.1})
    solver = PSDESolver(sz, a_ops=[(sx, flat)], options={"rank": 2, "progress_bar": ""})
    for g in 2.0, 0.5:
        assert solver.run(up, [0, 1], e_ops=EXCITED, args={"g": g}).expect[0][-1] == pytest.approx(
            np.exp(-g)
        )


def test_a_flat_spectrum_under_a_drive_is_a_plain_channel():
    H, tlist = [sz, [sx, lambda t: np.sin(t)]], np.linspace(0, 3, 7)
    result = solve(H, up, tlist, a_ops=[(sx, lambda w: 0.3)], sec_cutoff=-1, e_ops=sz, ntraj=4000)
    assert_agrees(
        result, qutip.mesolve(H, up, tlist, [0.3**0.5 * sx], e_ops=sz, options=TIGHT).expect
    )


@weighted
@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_a_fermionic_bath_under_a_drive(cutoff):
    """Against QuTiP's tensor for the constant H of each moment."""
    H, tlist = qutip.QobjEvo([sz, [sx, lambda t: np.sin(t)]]), np.linspace(0, 2, 3)
    a_ops = [(sm, qutip.LorentzianEnvironment(0.7, 0.4, 0.2, 3.0))]

    def tensor(t):
        return qutip.bloch_redfield_tensor(H(t), a_ops, sec_cutoff=cutoff, fock_basis=True)

    result = solve(H, up, tlist, a_ops=a_ops, sec_cutoff=cutoff, e_ops=sz, options={"rank": 2})
    exact = qutip.mesolve(qutip.QobjEvo(tensor), up, tlist, e_ops=sz).expect
    np.testing.assert_allclose(result.expect, exact, atol=1e-5)


def test_the_args_of_a_call_leave_a_ready_made_spectrum_alone():
    spectrum = qutip.coefficient(lambda t, w, g: g * (w > 0), args={"w": 0, "g": 0.1})
    call = [sz, [sx, lambda t, g: g * np.cos(t)]], up, [0, 2]
    more = {"a_ops": [(sz + sx, spectrum)], "e_ops": [sz], "args": {"g": 1.0}}
    exact = qutip.brmesolve(*call, **more, options=TIGHT).expect
    np.testing.assert_allclose(solve(*call, **more, options={"rank": 2}).expect, exact, atol=1e-5)


def test_a_spectra_coefficient_with_args_and_a_factor_in_time():
    shape, fading = qutip.coefficient(0.1 * np.exp(GRID / 3), tlist=GRID), lambda t: np.exp(-t)
    a_ops = [(qutip.QobjEvo(sx), SpectraCoefficient(shape, qutip.coefficient(fading)))]
    H, more = [sz, [sx, lambda t, g: g * np.cos(t)]], {"a_ops": a_ops, "args": {"g": 1.0}}
    exact = qutip.brmesolve(H, up, [0, 2], **more, e_ops=[sz], options=TIGHT).expect
    solver = PSDESolver(H, **more, options={"rank": 2, "progress_bar": ""})
    np.testing.assert_allclose(solver.run(up, [0, 2], e_ops=[sz]).expect, exact, atol=1e-5)
    with pytest.warns(InputWarning, match="args do not reach the spectrum of a_ops"):
        solver.run(up, [0, 2], e_ops=[sz], args={"g": 2.0})
