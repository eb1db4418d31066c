import itertools

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from support import TIGHT, ohmic, random_operator, run, sm, sx, sy, sz, tensor_of

from qutip_pqsd import check_p_divisibility, lindblad_form, models, rate_operator
from qutip_pqsd.assembly import assemble
from qutip_pqsd.inputs.equation import read_equation
from qutip_pqsd.positivity.proof import Prover


def _check(model):
    return check_p_divisibility(model.H, model.ops_and_rates, model.tlist)


def _turned(channels, seed):
    U = qutip.rand_unitary(channels[0][0].dims[0], seed=seed)
    return [(U * op * U.dag(), rate) for op, rate in channels]


def _assert_witness(report, channels):
    w = report.witness
    assert report.p_divisible is False and abs(w.phi.overlap(w.psi)) < 1e-9
    assert qutip.expect(rate_operator(w.psi, channels, w.t), w.phi) == pytest.approx(
        report.min_rate
    )


def test_qubit_and_eternal():
    constant, eternal = _check(models.qubit()), _check(models.eternal())
    for report in constant, eternal:
        assert report.p_divisible is True and report.cp_divisible is False and not report.witness
    assert constant.min_rate == 0
    np.testing.assert_allclose(eternal.min_rates, (1 - np.tanh(eternal.times)) / 2, atol=1e-8)
    assert eternal.resolution < 0.1 and f"{eternal.resolution:.3g} apart" in str(eternal)


@given(
    st.lists(st.integers(-4, 8), min_size=3, max_size=3),
    st.sampled_from([-1e-6, 0, 1e-6]),
    st.integers(0, 999),
)
def test_pauli_rates_in_any_basis(rates, nudge, seed):
    rates = [rates[0] / 4 + nudge, rates[1] / 4, rates[2] / 4]
    least = min(a + b for a, b in itertools.combinations(rates, 2))
    report = check_p_divisibility(sz, _turned(list(zip([sx, sy, sz], rates)), seed))
    assert report.p_divisible is (least >= 0) and report.cp_divisible is (min(rates) >= 0)
    assert report.min_rate == pytest.approx(least, abs=1e-10)


@given(st.integers(0, 2**32))
def test_no_ket_beats_the_exact_qubit_minimum(seed):
    rng = np.random.default_rng(seed)
    channels = [(random_operator(2, rng), rng.normal() + 0.5) for _ in range(4)]
    psi = rng.standard_normal((20_000, 2, 2)) @ [1, 1j]
    psi /= np.linalg.norm(psi, axis=1, keepdims=True)
    bra = psi[:, ::-1] * [1, -1]
    rates = sum(c * abs(np.einsum("ka,ab,kb->k", bra, L.full(), psi)) ** 2 for L, c in channels)
    assert -1e-10 < rates.min() - check_p_divisibility(sz, channels).min_rate < 0.01


@pytest.mark.parametrize("excess", [-1e-6, 1e-6])
def test_the_threshold_of_a_qubit_that_is_not_unital(excess):
    """With gain and loss a and b, dephasing may go down to -sqrt(a b) / 2."""
    channels = _turned([(sm, 4), (sm.dag(), 1), (sz, -1 - excess)], 1)
    assert check_p_divisibility(sz, channels).p_divisible is (excess < 0)


def test_the_dimer_is_refuted():
    model = models.dimer()
    report = _check(model)
    assert report.min_rate == pytest.approx(1 - np.sqrt(5) / 2, abs=1e-8)
    _assert_witness(report, model.ops_and_rates)
    G = lindblad_form(models.dimer_tensor()).liouvillian()
    rho = qutip.mesolve(G, report.witness.psi, [0, 1e-3], options=TIGHT).final_state
    assert rho.eigenenergies()[0] < -5e-5


@pytest.mark.parametrize("ancilla", [2, 20])
def test_an_idle_ancilla_breaks_positivity(ancilla):
    channels = [(op & qutip.qeye(ancilla), rate) for op, rate in models.qubit().ops_and_rates]
    report = check_p_divisibility(0 * channels[0][0], channels)
    assert report.min_rate == pytest.approx(-1, abs=1e-7)
    _assert_witness(report, channels)


def _transposition(n):
    return lindblad_form(tensor_of(lambda rho: rho.T - rho, n))


@pytest.mark.parametrize("n", [3, 4])
def test_transposition_is_proved(n):
    form = _transposition(n)
    for H, channels in (
        (form.liouvillian(), []),
        (form.H, _turned([*form.ops_and_rates, (qutip.destroy(n), 1)], 2)),
    ):
        report = check_p_divisibility(H, channels)
        assert report.p_divisible is True and report.cp_divisible is False


def test_the_prover_fails_just_past_the_boundary():
    form = _transposition(3)
    channels = [*form.ops_and_rates, (qutip.jmat(1, "z"), -1e-5)]
    generator = assemble(read_equation(form.H, {"sc_ops": channels}), np.zeros(1))
    assert not Prover(3).proves(generator.snapshot(0), 0)
    _assert_witness(check_p_divisibility(form.H, channels), channels)


def test_positive_without_a_proof_is_undecided():
    """Choi's map is positive and does not split. Beside an empty level, nor does its generator."""

    def jumps(rho):
        out, diagonal = np.zeros((6, 6)), np.diag(rho)[:3]
        out[3:, 3:] = np.diag(2 * diagonal + np.roll(diagonal, 1)) - rho[:3, :3]
        sources = np.diag([1, 1, 1, 0, 0, 0])
        return out - sources @ rho - rho @ sources

    for form in lindblad_form(tensor_of(jumps, 6)), _transposition(9):
        report = check_p_divisibility(form.H, form.ops_and_rates)
        assert report.p_divisible is None and report.witness is None and "undecided" in str(report)


@pytest.mark.parametrize("n", [2, 3000])
def test_channels_that_cancel_are_cp_divisible(n):
    a = qutip.destroy(n)
    others = [(qutip.projection(n, k, k + 1), 1) for k in range(min(n - 1, 400))]
    report = check_p_divisibility(0 * a, [(a + 3, 1), (1j * a, -0.999), *others])
    assert report.cp_divisible and report.p_divisible


@pytest.mark.parametrize(
    "rate",
    [lambda t: 1 - 2 * np.exp(-(((t - 6.137) / 0.002) ** 2)), lambda t: (t - 6.137) ** 2 - 1e-5],
    ids=["narrow", "shallow"],
)
def test_it_looks_between_the_output_times(rate):
    report = check_p_divisibility(sz, [(sm, rate)], [0, 10])
    assert report.witness.t == pytest.approx(6.137, abs=1e-3)
    _assert_witness(report, [(sm, rate)])
    with pytest.raises(ValueError, match="tlist"):
        check_p_divisibility(sz, [(sm, rate)])


def test_a_proof_over_time():
    form = _transposition(3)
    channels = [[form.liouvillian(), lambda t: 1 + np.sin(t)], (qutip.destroy(3), lambda t: t)]
    assert check_p_divisibility(form.H, channels, [0, 1]).p_divisible is True


def test_redfield_input():
    a_ops = [(sx + sz, ohmic(0.1, 0.2))]
    assert check_p_divisibility(sz, a_ops=a_ops).cp_divisible
    assert check_p_divisibility(sz, a_ops=a_ops, sec_cutoff=-1).p_divisible is False


def test_the_option_verify(monkeypatch):
    before, lazy, never = (run(models.qubit(), 1, verify=v) for v in ("before", "lazy", "never"))
    assert lazy.p_divisibility.p_divisible and never.p_divisibility is None
    monkeypatch.setattr("qutip_pqsd.results.result.examine", None)
    assert before.p_divisibility.p_divisible


@pytest.mark.parametrize("centre", [6.6552, 16.23])
def test_one_violation_among_many_near_misses(centre):
    def rate(t, height):
        return -(1 - 2e-4 + height * np.exp(-4 * (t - centre) ** 2)) * np.sin(3 * t) ** 2

    channels = [(sx, 1.0), (sy, 1.0), (sz, rate)]
    assert check_p_divisibility(sz, channels, [0, 20], args={"height": 1.9e-4}).p_divisible is True
    report = check_p_divisibility(sz, channels, [0, 20], args={"height": 4e-4})
    assert report.p_divisible is False and rate(report.witness.t, 4e-4) < -1
    assert abs(report.p_lost_at - centre) < 0.2 and report.cp_lost_at < 1e-3


def test_one_negative_canonical_rate_among_many_near_misses():
    def rate(t):
        return 1 - (1 - 2e-4 + 4e-4 * np.exp(-4 * (t - 16.23) ** 2)) * np.sin(3 * t) ** 2

    a = qutip.destroy(12)
    report = check_p_divisibility(a.dag() * a, [(a, 1), (a.dag(), rate)], [0, 20])
    assert report.cp_divisible is False and abs(report.cp_lost_at - 16.23) < 0.1


@pytest.mark.parametrize("seed", [None, 1])
def test_a_slightly_non_positive_map_of_chois_kind(seed):
    def hop(i, j):
        return sm & qutip.projection(3, i, j % 3)

    channels = [(hop(i, i + k), rate) for i in range(3) for k, rate in ((0, 2.0), (2, 0.99))]
    channels.append((sm & qutip.qeye(3), -1.0))
    channels = _turned(channels, seed) if seed else channels
    _assert_witness(check_p_divisibility(0 * channels[0][0], channels), channels)
