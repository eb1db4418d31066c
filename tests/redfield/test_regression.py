"""Correlation functions and spectra, and the cases in which the regression theorem fails."""

import numpy as np
import pytest
import qutip
from support import sm, solve, sx, sz, up, weighted

from qutip_pqsd import RegressionWarning, redfield_to_lindblad, steadystate

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), weighted]
TAUS = np.linspace(0, 5, 6)


@pytest.mark.parametrize("solver", ["es", "pi", "solve"])
def test_the_spectrum_of_a_thermal_qubit_is_a_lorentzian(solver):
    down, upward, w = 0.3, 0.1, np.linspace(0.5, 1.5, 5)
    a_ops = [(sx, lambda w: down if w > 0 else upward)]
    generator, width = redfield_to_lindblad(sz / 2, a_ops).liouvillian(), (down + upward) / 2
    found = qutip.spectrum(generator, w, [], sm.dag(), sm, solver=solver)
    np.testing.assert_allclose(found, upward / (width**2 + (w - 1) ** 2))


def test_correlations_of_qutip_agree_with_evolving_an_operator():
    a_ops, c_ops = [(sz, qutip.OhmicEnvironment(T=0.5, alpha=0.05, wc=10, s=1))], [0.3 * sm]
    generator = redfield_to_lindblad(sx, a_ops, -1, c_ops=c_ops).liouvillian()
    call = {"a_ops": a_ops, "sec_cutoff": -1, "c_ops": c_ops}
    rho, raising = steadystate(sx, **call), sm.dag()
    first, second = (
        solve(sx, start, TAUS, **call, e_ops=op, options={"rank": 2}).expect[0]
        for start, op in [(sm * rho, raising), (sm * rho * raising, raising * sm)]
    )
    found = qutip.correlation_2op_1t(generator, None, TAUS, [], raising, sm)
    np.testing.assert_allclose(found, first, atol=1e-5)
    found = qutip.correlation_3op_2t(generator, rho, [0, 1], TAUS, [], raising, raising * sm, sm)
    np.testing.assert_allclose(found, [second, second], atol=1e-5)


def test_memory_warns_of_an_operator_that_is_no_state():
    a_ops = [(sz, qutip.OhmicEnvironment(T=0.2, alpha=0.3, wc=1.0, s=3))]
    call = {"a_ops": a_ops, "bath_memory": True, "options": {"rank": 2}}
    solve(sz, up, [0, 1], **call)
    with pytest.warns(RegressionWarning, match="uncoupled ground state.*as in emission"):
        solve(sz, sm * up.proj(), [0, 1], **call)


def test_memory_is_right_for_absorption_from_an_uncoupled_ground_state():
    """That is the independent boson model, whose line shape is known in closed form."""
    c, nu, excited = 0.2 - 0.05j, 0.7 + 1.3j, up.proj()
    bath = qutip.BosonicEnvironment.from_correlation_function(lambda t: c * np.exp(-nu * t))
    call = {"a_ops": [(excited, bath)], "bath_memory": True, "e_ops": sm, "options": {"rank": 2}}
    with pytest.warns(RegressionWarning) as caught:
        found = solve(excited, sm.dag(), TAUS, **call).expect[0]
    assert "lamb_shift" not in str(caught[0].message)
    shape = c * (np.expm1(-nu * TAUS) + nu * TAUS) / nu**2
    np.testing.assert_allclose(found, np.exp(-1j * TAUS - shape), atol=1e-5)


class TestLeads:
    """Two free levels. A lead fills or empties its own at the rate 0.1, at any occupation."""

    d, other = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    number, parity = d.dag() * d, sz & sz
    lead = qutip.LorentzianEnvironment(T=0.3, mu=0, gamma=0.1, W=1e4)

    def correlation(self, couplings, start, op):
        H = 0.3 * self.number + 0.1 * self.other.dag() * self.other
        call = {"a_ops": [(c, self.lead) for c in couplings], "sec_cutoff": -1, "e_ops": op}
        return solve(H, start, TAUS, **call, options={"rank": 4}).expect[0]

    @pytest.mark.parametrize("own_lead", [True, False])
    def test_a_green_function_warns_and_the_cure_is_right(self, own_lead):
        couplings = [self.other, self.d][: 1 + own_lead]
        exact = np.exp(-(0.3j + 0.05 * own_lead) * TAUS)
        with pytest.warns(RegressionWarning, match="parity"):
            wrong = self.correlation(couplings, self.d.dag() / 2, self.d)
        with pytest.warns(RegressionWarning, match="parity"):
            right = self.correlation([c * self.parity for c in couplings], self.d.dag() / 2, self.d)
        assert np.abs(wrong - exact).max() > 0.2
        np.testing.assert_allclose(right, exact, atol=1e-5)

    def test_an_even_operator_does_not_warn(self):
        hop = self.d.dag() * self.other
        found = self.correlation([self.d, self.other], hop, hop.dag())
        np.testing.assert_allclose(found, np.exp(-(0.2j + 0.1) * TAUS), atol=1e-5)
