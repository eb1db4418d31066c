import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import qutip
from support import sm, solve, sx, sz, up, weighted

from qutip_pqsd import AccuracyWarning, LindbladForm, models

pytestmark = weighted
SAVED = Path(__file__).parent / "saved"
T = np.linspace(0, 1, 4)


def signed_run():
    e_ops = {"z": sz, "tx": qutip.QobjEvo([sx, lambda t: t]), "f": lambda t, psi: t}
    options = {"keep_runs_results": True, "store_states": True, "verify": "before"}
    channels = [(sm, 1), (sz, lambda t: -0.5 * t)]
    return solve(lambda t: t * sx, up, T, channels, e_ops=e_ops, ntraj=6, options=options)


def measured_run():
    options = {"store_measurement": True, "store_final_state": True, "compare_mesolve": True}
    return solve(sx & sx, up & up, T, [sm & sz], True, e_ops=sz & sz, ntraj=6, options=options)


def ranked_run():
    a, bath = qutip.destroy(3), qutip.DrudeLorentzEnvironment(1, 0.1, 1).approximate("pade", Nk=1)
    call = {"a_ops": [(a + a.dag(), bath)], "bath_memory": True, "e_ops": a.dag() * a, "ntraj": 6}
    options = {"rank": 2, "method": "blas", "keep_runs_results": True, "store_states": True}
    options["verify"] = "before"
    return solve(a.dag() * a + 0.3 * (a + a.dag()), qutip.basis(3, 1), T, **call, options=options)


def windowed_run():
    m = models.wire(4, end=0.5)
    options = {"rank": 2, "keep_runs_results": True, "store_states": True, "verify": "before"}
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "window": 3, "e_ops": m.e_ops, "ntraj": 6}
    return solve(m.H, m.psi0, m.tlist[::10], **call, options=options)


def leaking_run():
    a, s = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    H, channels = 1j * (a - a.dag()) + a.dag() * a * s.dag() * s, [(a, 1.0), (s, 1e-3)]
    options = {"keep_runs_results": True, "store_states": True, "verify": "before"}
    call = H, qutip.basis([3, 2], [0, 1]), T, channels, True
    return solve(*call, e_ops=[s * s.dag(), a.dag() * a], ntraj=6, options=options)


def periodic_run():
    """Its quasi-energies are half a zone apart, and it has a channel between the moving modes."""
    H = [sz / 2, [sz, lambda t: 0.4 * np.cos(2 * t)]]
    bath = qutip.OhmicEnvironment(T=1.0, alpha=0.05, wc=5.0, s=1.0)
    options = {"keep_runs_results": True, "store_states": True, "verify": "before"}
    call = {"a_ops": [(sx, bath)], "c_ops": [0.2 * sm], "period": np.pi, "e_ops": [sx, sz]}
    return solve(H, (2 * up + 1j * sx * up).unit(), 10 * T, **call, ntraj=6, options=options)


def lossy_run():
    """Its couplings have low rank, and its initial kets are held as a sparse matrix."""
    m, rho0 = models.aggregate(12), qutip.thermal_dm(12, 1.0)
    options = {"keep_runs_results": True, "store_states": True, "verify": "before", "rank": 2}
    call = {"a_ops": m.a_ops[:2], "sec_cutoff": -1, "sinks": [(m.a_ops[1][0], 50.0)]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qutip_pqsd.inputs.mixture._held", lambda kets: kets)
        return solve(m.H, rho0, T / 100, **call, e_ops=m.e_ops, ntraj=6, options=options)


def contents(result):
    """What a user can read off a result, as plain numbers."""
    final, report = result.average_final_state, result.p_divisibility
    yields = {"yields": result.yields, "their bars": result.yield_error_bars()}
    return {
        "times": result.times,
        "mean": result.average_expect,
        "std": result.std_expect,
        "runs": result.runs_expect,
        "weights": result.runs_trace,
        "kets": [[ket.full() for ket in run] for run in result.runs_states or []],
        "final": final.full(),
        "dims": final.dims,
        "record": [] if result.dW is None else [result.dW, result.measurement],
        "seeds": [(seed.entropy, *seed.spawn_key) for seed in result.seeds],
        "least": [result.positivity.min_eigenvalue, report.min_rate],
        "witness": report.witness.psi.full() if report.witness else [],
        "reference": result.compare_mesolve().reference.expect[:2],
        "dt": result.stats["dt"],
    } | (yields if result.yields else {})


@pytest.mark.parametrize(
    "make", [signed_run, measured_run, leaking_run, ranked_run, periodic_run, lossy_run]
)
def test_a_result_survives_qsave(make, tmp_path):
    result = make()
    result.note = "mine"
    qutip.qsave(result, tmp_path / "result")
    loaded = qutip.qload(tmp_path / "result")
    found, expected = contents(loaded), contents(result)
    # One is solved from the saved tables, and the other from the functions themselves.
    np.testing.assert_allclose(found.pop("reference"), expected.pop("reference"), atol=1e-9)
    np.testing.assert_equal(found, expected)
    assert (loaded.note, loaded.options, list(loaded.e_ops)) == (
        "mine",
        result.options,
        list(result.e_ops),
    )
    with pytest.warns(AccuracyWarning, match="share 6 seeds"):
        assert (loaded + result).num_trajectories == 12


def test_a_loaded_result_keeps_its_window_and_says_that_the_reference_shares_it(tmp_path):
    qutip.qsave(result := windowed_run(), tmp_path / "result")
    loaded = qutip.qload(tmp_path / "result")
    assert loaded.stats == result.stats and loaded.stats["window error"] > 0
    np.testing.assert_equal(loaded.error_bars(), result.error_bars())
    assert "shares the error of the window" in str(loaded.compare_mesolve())


@pytest.mark.parametrize("make", [signed_run, lossy_run])
def test_a_file_names_one_class_of_ours_and_none_of_qutips(make):
    strings = {
        arg for _, arg, _ in pickletools.genops(pickle.dumps(make())) if isinstance(arg, str)
    }
    assert {s for s in strings if s.startswith(("qutip", "scipy"))} == {"qutip_pqsd.results.result"}


@pytest.mark.parametrize(
    "name",
    [
        "format1_signed",
        "format1_measured",
        "format2_ranked",
        "format3_ranked",
        "format4_windowed",
        "format5_leaking",
        "format6_periodic",
        "format7_lossy",
    ],
)
def test_files_of_released_formats_open(name):
    """Never regenerate these. Each .npz holds the `contents` of its result when it was saved."""
    found, expected = contents(qutip.qload(SAVED / name)), np.load(SAVED / f"{name}.npz")
    assert found.keys() == set(expected)
    for key, value in found.items():
        np.testing.assert_allclose(value, expected[key], atol=1e-6 if key == "reference" else 1e-12)


def test_a_result_of_format_1_has_all_that_a_new_one_has():
    old = qutip.qload(SAVED / "format1_measured")
    assert old.stats["rank"] == 1 and old.options["rank"] is None
    assert (old.stats["window"], old.stats["window error"]) == (None, 0)
    assert np.abs(old.estimate_bias()[0]).max() < old.error_bars()[0].max()
    with pytest.warns(AccuracyWarning, match="share 6 seeds"):
        assert (old + measured_run()).compare_mesolve().agrees


def test_error_bars_are_those_that_the_saving_release_gave():
    for name in "format2_ranked", "format5_leaking", "format4_windowed", "format3_ranked":
        result, bars = qutip.qload(SAVED / name), np.load(SAVED / f"{name}_bars.npy")
        np.testing.assert_allclose(
            result.error_bars(0.9), bars, rtol=1e-9
        )  # Student's t in SciPy 1.12
    old = qutip.qload(SAVED / "format2_ranked")
    with pytest.warns(AccuracyWarning, match="share 6 seeds"):
        assert (old + result).stats["bias"] > 0


def test_a_saved_process_map_opens():
    """It is that of amplitude damping at the rate 1, after sx."""
    result = qutip.qload(SAVED / "format6_process")
    for t, found in zip(T, result.states, strict=True):
        expected = (t * qutip.liouvillian(sz, [sm])).expm() * qutip.to_super(sx)
        assert found.dims == expected.dims and (found - expected).norm("max") < 1e-9
    assert result.compare_mesolve().agrees


def layout(saved):
    """Each kind of record in a saved state, with its keys."""
    if isinstance(saved, list):
        return set().union(*map(layout, saved))
    if not (isinstance(saved, dict) and "$" in saved):
        return set()
    return {(saved["$"], frozenset(saved))} | layout(list(saved.values()))


def test_results_are_saved_with_the_keys_of_the_files_of_this_format():
    class Raw(pickle.Unpickler):
        def find_class(self, module, name):
            ours = module.startswith("qutip_pqsd")
            return type(name, (), {}) if ours else super().find_class(module, name)

    with (SAVED / "format7_lossy.qu").open("rb") as file:
        released = Raw(file).load()
    today = qutip.qload(SAVED / "format7_lossy").__getstate__()
    assert today["format"] == released.format
    assert layout(today["data"]) == layout(released.data)


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("qutip_pqsd.results.storage.FORMAT", 99)
        saved = pickle.dumps(measured_run())
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        pickle.loads(saved)


def test_the_classes_in_a_released_comparison_keep_their_module():
    """Released pickles of a Comparison and of a Positivity name these two."""
    result = signed_run()
    for name, found in ("Positivity", result.positivity), ("Moments", result._data.tally.trace):
        assert pickle.loads(f"cqutip_pqsd.results.tally\n{name}\n.".encode()) is type(found)


def test_the_window_of_a_released_lindblad_form_opens():
    window = pickle.loads(b"cqutip_pqsd.run.job\nWindowError\n(I3\nF0.01\nF0.2\n(ttR.")
    assert LindbladForm(sz, [], None, window).window == 3
