"""The cases in which brmesolve solves another equation, or lets rounding decide."""

from functools import cache
from typing import cast

import numpy as np
import qutip

from ..generator.polynomials import ORDER, nodes
from ..inputs.equation import Equation
from ..inputs.spectra import parameters
from ..limits import CHUNK
from . import filter_for, secular
from .filter import Stretch
from .floquet import Floquet
from .markovian import Markovian
from .readings import History, thinned
from .secular import Secular

_SAME_SPECTRUM = 1e-9  # the relative tolerance of the reference solution


def why_not_brmesolve(equation: Equation, tlist: np.ndarray, breaks: np.ndarray) -> str:
    """Return why brmesolve would solve another equation than this one, or else an empty string."""
    sources = [coupling.spectrum.source for coupling in equation.couplings]
    if equation.approximation.bath_memory or equation.approximation.lamb_shift:
        return "brmesolve has neither the Lamb shift nor the bath's memory"
    if not all(bath.is_pair for bath in equation.baths):
        return "brmesolve has neither correlated baths nor rotating-wave couplings"
    if (kind := filter_for(equation)) is Floquet:
        return (
            "QuTiP has no such Floquet-Redfield equation: brmesolve freezes H, and fmmesolve has "
            "other coherences and only five side bands"
        )
    if kind not in (Markovian, Secular):
        return "brmesolve has no such equation"
    if equation.may_vary and any(isinstance(s, qutip.FermionicEnvironment) for s in sources):
        return "brmesolve can lose the decay by a fermionic bath under a drive"
    if any(parameters(s)[:1] == ["w"] and parameters(s)[1:] for s in sources):
        return "brmesolve reads the first of a spectrum's several parameters as the time"
    found = cast(Markovian, kind(equation, Stretch(tlist, breaks, ORDER, History())))
    for reading in found.readings.values():
        if reading.differs_from_qutip(thinned(found.levels.bohr.ravel()), _SAME_SPECTRUM):
            return "brmesolve continues a spectrum beyond its range, or has it from a coarse FFT"
    if _rounding_decides(found):
        return "brmesolve lets rounding decide between equal levels or frequencies"
    if qutip_conjugates_couplings() and _has_complex_coupling(found):
        return "brmesolve conjugates a coupling that is complex in the eigenbasis of H"
    return ""


def _rounding_decides(found: Markovian) -> bool:
    """Return whether the rounding of the energies could change brmesolve's equation."""
    levels, energies = found.levels, found.levels.energies[0]
    if isinstance(found, Secular):
        width = found.width(energies)
        return levels.splits_equal_levels or secular.has_ties(energies, width, levels.resolution)
    if not levels.splits_equal_levels:
        return False
    # It asks the spectrum for frequencies like these, where it should ask for zero.
    tiny = levels.resolution * np.outer([-1, 1], [1, 1e-1, 1e-2, 1e-3, 1e-4]).ravel()
    frequencies = np.r_[0, tiny, thinned(levels.bohr.ravel())]
    for spectrum in found.readings:
        own = getattr(spectrum.source, "power_spectrum", None)  # QuTiP's formula, and not ours
        for t in thinned(found.tlist, 4).tolist() if spectrum.timed else [0.0]:
            with np.errstate(all="ignore"):
                try:
                    values = np.array(
                        own(frequencies) if own else spectrum.function(t, frequencies)
                    )
                except Exception:
                    return True
                changes = np.abs(values[: len(tiny) + 1] - values[0])
            if not changes.max() <= _SAME_SPECTRUM * np.abs(values).max():
                return True
    return False


def _has_complex_coupling(found: Markovian) -> bool:
    """Return whether conjugating the couplings in the eigenbasis would matter, at any time."""
    matrices = [found.basis, *(coupling.X.constant.data for coupling in found.couplings)]
    if found.constant and not any(
        m is not None and np.iscomplexobj(m) and m.imag.any() for m in matrices
    ):
        return False
    times = found.tlist[:1] if found.constant else nodes(found.stretch.breaks)[5::12]
    times = times[:: 1 + len(times) * found.n**2 // CHUNK]
    energies, _, pairs = found.instant(times)
    is_complex = np.zeros(len(times), bool)
    for X, _ in pairs:
        is_complex |= np.abs((X * X).sum(axis=(1, 2))) < (1 - 1e-12) * (np.abs(X) ** 2).sum(
            axis=(1, 2)
        )
    if not isinstance(found, Secular):
        return bool(is_complex.any())
    for k in np.flatnonzero(is_complex)[:: 1 + is_complex.sum() // 16]:
        now = [(X[k], Y[k]) for X, Y in pairs]
        values = secular.sparse_tensor(energies[k], now, found.width(energies[k])).data
        if np.abs(values.imag).max(initial=0) > 1e-9 * np.abs(values).max(initial=0):
            return True
    return False


@cache
def qutip_conjugates_couplings() -> bool:
    """Return whether the installed QuTiP has that fault.

    With a flat spectrum, its tensor should be the dissipator of the coupling.
    """
    H, X = qutip.num(2), qutip.sigmax() + qutip.sigmay()
    tensor = qutip.bloch_redfield_tensor(H, [(X, lambda w: 1.0)], sec_cutoff=-1, fock_basis=True)
    return bool(tensor != qutip.liouvillian(H, [X]))
