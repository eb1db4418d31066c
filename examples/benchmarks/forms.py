"""Each form of the Redfield terms that has its own code, beside the form that could replace it."""

from dataclasses import replace

import numpy as np
from measuring import timed

from qutip_pqsd import models
from qutip_pqsd.assembly import assemble
from qutip_pqsd.generator import dissipator, superoperators
from qutip_pqsd.generator.canonical import canonical
from qutip_pqsd.inputs.equation import read_approximation, read_equation
from qutip_pqsd.integrators.dissipation import Dissipation
from qutip_pqsd.integrators.operator_form import OperatorForm
from qutip_pqsd.positivity.intervals import Kossakowski

ROW = np.ones(1)


def generator_of(model, memory=False):
    channels = {"ops_and_rates": getattr(model, "ops_and_rates", None)}
    approximation = read_approximation(-1, False, memory)
    equation = read_equation(model.H, channels, getattr(model, "a_ops", None), approximation)
    return assemble(equation, model.tlist)


def report(name, own, other_name, other):
    ours, theirs = timed(own)[0], timed(other)[0]
    print(f"{name:38}{ours:9.2g} s   {other_name:26}{theirs:9.2g} s {theirs / ours:8.3g}x")


def on_states():
    generator = generator_of(models.hot_chain(9))
    n, energies = generator.n, generator.constant_H.diagonal().real
    V = np.random.default_rng(0).standard_normal((n, 4, 2)) @ [1, 1j]
    rho = V @ V.conj().T
    channels = replace(generator.as_channels, H=generator.H)
    pair, apart = (OperatorForm(each, energies) for each in (generator, channels))
    report("hot_chain(9), on rho", lambda: pair(ROW, rho), "as channels", lambda: apart(ROW, rho))
    (group,) = Dissipation(generator, 0, None, False).groups(0.0, 2)

    def on_factor():
        return list(group.images(V)), group.loss.apply(V)

    report("hot_chain(9), on a factor of rank 4", on_factor, "on rho", lambda: pair(ROW, rho))


def as_superoperator():
    snapshot = generator_of(models.chain(6)).snapshot(0.0)
    pairs = [(L.toarray(), c / 2 * L.toarray()) for L, c in zip(snapshot.ops, snapshot.rates)]

    def by_elements():
        return dissipator.elements(pairs, dissipator.loss(pairs), dissipator.all_indices(64))

    report(
        "chain(6), sparse superoperator",
        lambda: superoperators.join(snapshot),
        "element by element",
        by_elements,
    )


def canonical_rates():
    model = models.hot_chain(3)
    generator, times = generator_of(model, memory=True), np.linspace(0, model.tlist[-1], 200)
    report(
        "hot_chain(3) with memory, 200 times",
        lambda: np.linalg.eigvalsh(Kossakowski(generator)(times)),
        "from the channels",
        lambda: [canonical(generator.snapshot(t)).rates for t in times],
    )


if __name__ == "__main__":
    on_states()
    as_superoperator()
    canonical_rates()
