"""Single trajectories follow the paper's diffusion, not just its mean."""

import numpy as np
import pytest
import qutip
from scipy import stats
from support import SIGMAS, assert_same_mean, plus, sm, solve, sx, sz, up, weighted

from qutip_pqsd import lindblad_form, models
from qutip_pqsd.seeds import substream, uniform

KEEP = {"keep_runs_results": True}
TRANSPOSE = lindblad_form(
    np.einsum("il,jk->ijkl", *[np.eye(3)] * 2) - np.einsum("ik,jl->ijkl", *[np.eye(3)] * 2)
)
SYSTEMS = {
    "qubit": (sx / 2, plus, models.qubit().ops_and_rates, sz),
    "qubit from the pole": (sx / 2, up, models.qubit().ops_and_rates, sz),
    "not positive": (sx / 2, plus, models.qubit((1, 0.2, -0.8)).ops_and_rates, sx),
    "qutrit": (qutip.jmat(1, "y"), qutip.basis(3, 0), TRANSPOSE.ops_and_rates, qutip.jmat(1, "z")),
}


@weighted
@pytest.mark.parametrize("system", SYSTEMS)
def test_squares_agree_with_the_spectral_method(system):
    H, psi0, channels, op = SYSTEMS[system]

    def squares(method, ntraj, seeds):
        options = {**KEEP, "method": method}
        result = solve(
            H, psi0, [0, 0.25], channels, e_ops=op, ntraj=ntraj, seeds=seeds, options=options
        )
        assert (result.positivity.affected_fraction > 0) == (system == "not positive")
        return result.runs_trace * result.runs_expect[0] ** 2

    reference = squares("spectral", 2500, 1)
    assert_same_mean(squares("dense", 10_000, 2), reference)
    assert_same_mean(squares("sparse", 5000, 3), reference)


@pytest.mark.parametrize(
    ("method", "heterodyne"),
    [("dense", True), ("sparse", True), ("spectral", True), ("sparse", False)],
)
def test_dephasing_has_its_closed_form(method, heterodyne):
    """Measuring sz from the equator gives z = tanh(y), with y normal of mean and variance v."""
    v = (2 if heterodyne else 4) * 0.3
    exact = stats.norm(v, np.sqrt(v)).expect(lambda y: np.tanh(y) ** 2)
    options = {**KEEP, "method": method}
    result = solve(
        0 * sz, plus, [0, 0.3], [sz], heterodyne, e_ops=sz, ntraj=10_000, options=options
    )
    squares = result.runs_expect[0][:, -1] ** 2
    assert abs(squares.mean() - exact) < SIGMAS * stats.sem(squares)


@pytest.mark.parametrize("heterodyne", [True, False])
def test_squares_and_records_agree_with_ssesolve(heterodyne):
    call = sx + 0.5 * sz, plus, np.linspace(0, 1, 3), [sm, 0.5 * sz], heterodyne
    options = {**KEEP, "store_measurement": "start", "progress_bar": ""}
    theirs = qutip.ssesolve(*call, e_ops=sz, ntraj=1000, seeds=1, options={**options, "dt": 0.01})
    ours = solve(*call, e_ops=sz, ntraj=20_000, options=options)

    def features(result):
        z, signal = np.array(result.runs_expect[0])[:, 1:], np.real(result.measurement)
        z_like = z.reshape(len(z), *[1] * (signal.ndim - 2), 2)
        # The last product fixes which way each noise pushes the state.
        return z**2, signal, signal**2, result.wiener_process**2, result.dW * z_like

    for mine, reference in zip(features(ours), features(theirs)):
        assert mine.shape[1:] == reference.shape[1:]
        assert_same_mean(mine, reference)
    if heterodyne:
        plain = solve(*call, e_ops=sz, ntraj=20_000, options=KEEP)
        assert_same_mean(plain.runs_expect[0] ** 2, np.array(theirs.runs_expect[0]) ** 2)


@pytest.mark.parametrize("heterodyne", [True, False])
@pytest.mark.parametrize("when", ["start", "middle", "end"])
def test_the_record_is_the_signal_plus_gaussian_noise(when, heterodyne):
    T, options = np.array([0, 1e-3, 3e-3]), {**KEEP, "store_measurement": when}
    result = solve(sx, plus, T, [(sm, 4)], heterodyne, e_ops=2 * sx, ntraj=20_000, options=options)
    dW, signal = (x.reshape(20_000, -1, 2)[:, 0] for x in (result.dW, result.measurement))
    x = result.runs_expect[0]
    mean = {"start": x[:, :-1], "middle": (x[:, :-1] + x[:, 1:]) / 2, "end": x[:, 1:]}[when]
    np.testing.assert_allclose(signal, mean + np.sqrt(1 + heterodyne) * dW / np.diff(T), atol=1e-9)
    assert stats.kstest((dW / np.sqrt(np.diff(T))).ravel(), "norm").pvalue > 1e-4
    np.testing.assert_array_equal(result.trajectories[5].dW, result.dW[5])


@pytest.mark.parametrize("asked", [{"heterodyne": False}, {"options": {"store_measurement": True}}])
def test_no_measurement_with_negative_rates_or_superoperators(asked):
    with pytest.raises(ValueError, match="never negative"):
        solve(sx, up, [0, 2], [(sm, lambda t: np.cos(t))], **asked)
    with pytest.raises(ValueError, match="what is measured"):
        solve(qutip.liouvillian(sx, [sm]), up, [0, 2], **asked)


@weighted
@pytest.mark.parametrize("method", ["dense", "sparse", "spectral"])
@pytest.mark.parametrize("model", [models.qubit((1, 1, -1.3)), models.dimer(), models.cavity(3)])
def test_norms_stay_one(model, method):
    options = {**KEEP, "method": method}
    result = solve(
        model.H, model.psi0, model.tlist[:5], model.ops_and_rates, ntraj=9, options=options
    )
    norms = [ket.norm() for run in result.runs_states for ket in run]
    np.testing.assert_allclose(norms, 1, atol=1e-12)


def test_streams_are_splitmix64_and_neighbours_are_independent():
    assert (
        substream(np.zeros(1, np.uint64), 0)[0] == 0xE220A8397B1DCDAF
    )  # its published first value
    u = uniform(substream(np.zeros(1, np.uint64), np.arange(100_000))[:, None], np.arange(2))
    for first, second in (u[:, 0], u[:, 1]), (u[1:, 0], u[:-1, 0]):
        counts = np.histogram2d(first, second, 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
