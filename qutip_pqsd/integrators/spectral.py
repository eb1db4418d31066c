"""The paper's algorithm in plain NumPy, which diagonalises W at every step.

    dpsi = A psi dt + sum_k sqrt(lambda_k) phi_k dxi_k

over the positive eigenvalues of W. With r the sum of the moduli of the negative ones, the weight
grows as dw = 2 r w dt, and at rate r the state jumps to one of their eigenvectors and w changes
sign. H acts by its exponential, for half a step on either side.
"""

import numpy as np
from scipy.linalg import expm

from .. import costs, limits
from ..job import Job
from ..kernels import scalars
from ..seeds import complex_normal, substream, uniform
from ..stepping.bounds import Rates
from .block import KetBlock
from .method import Mesh, Plan
from .sparse import tolerances
from .split import Split

_STEP_LIMIT = 0.004  # step times dissipative rate, which keeps a first order within its aim
_PER_RADIAN = 20  # steps under a varying H, which is read only at their midpoints


class Spectral(Split):
    """Euler steps of the equation above, which serve as the tests' reference."""

    name, order = "spectral", 1

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        if rank > 1:
            return "is the paper's algorithm for kets, at rank 1"
        return super().refusal(job, rank)

    @classmethod
    def limits(cls, job: Job, rank: int) -> tuple[float, float]:
        return _STEP_LIMIT, 1.0

    @classmethod
    def mesh(cls, job: Job, rank: int, rates: Rates | None) -> Mesh:
        mesh, bound = super().mesh(job, rank, rates), cls.bound(job)
        if job.options["dt"] or job.generator.H.constant:
            return mesh
        return Mesh(mesh.edges, np.maximum(mesh.density, _PER_RADIAN * bound.energy * bound.unit))

    @classmethod
    def kick_seconds(cls, job: Job, rank: int) -> float:
        return costs.ENTRY * (100 * job.n**2 + job.n**3 / 2)

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        n, m = job.n, job.generator.num_channels
        limits.require(
            16.0 * n * n * (m + 40),
            "The spectral method, with a matrix for each trajectory,",
            "Leave the option method at its default.",
        )
        self.cost = self.kick_seconds(job, 1)
        self.vectors = 4 * n + 3 * m

    def _matrices(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """At the middle of a step: exp(-i H h / 2), the L_j, the c_j and sum c_j L_j+ L_j."""
        generator, h = self.generator, self.steps.widths[step]
        H, ops, c = generator.snapshot(self.steps.starts[step] + h / 2)
        energies, basis = np.linalg.eigh(H.toarray())
        L = np.array([op.toarray() for op in ops]).reshape(-1, *basis.shape)
        half = (basis * np.exp(-0.5j * h * energies)) @ basis.conj().T
        return half, L, c, np.tensordot(c, L.conj().swapaxes(1, 2) @ L, 1)

    def _dampings(self, step: int) -> list[np.ndarray]:
        """At the middle of a step: exp(-A h / 2) of each sink."""
        rows = self.generator.curves(self.steps.middles[step : step + 1])
        return [expm(-self.steps.widths[step] / 2 * A.dense(rows)[0]) for A in self.generator.sinks]

    def advance(self, block: KetBlock, first: int, last: int, strict: bool) -> bool:
        psi, weights = block.kets(), block.read(scalars.WEIGHT)
        lost, mixed = block.read(scalars.LOST_TRACE), block.read(scalars.RANDOMISED)
        for step in range(first, last):
            h = self.steps.widths[step]
            if step == first or not self.generator.constant or h != self.steps.widths[step - 1]:
                half, L, c, K = self._matrices(step)
                sinks = self._dampings(step)
            psi = psi @ half.T
            for sink, damping in enumerate(sinks):
                psi = psi @ damping.T
                kept = (np.abs(psi) ** 2).sum(axis=1)
                block.drain((weights * (1 - kept))[None], kept, sink)
                psi /= np.sqrt(kept)[:, None]
            images = np.tensordot(psi, L, (1, 2))  # (trajectory, channel, component)
            l = np.einsum("ta,tja->tj", psi.conj(), images)
            v = images - l[:, :, None] * psi[:, None]
            rates, directions = np.linalg.eigh((v.swapaxes(1, 2) * c) @ v.conj())
            negative = np.maximum(-rates, 0)
            negative *= self._violated(block, step, negative, v, l, c)[:, None]
            if strict and negative.any():
                block.set_kets(psi)
                return False

            r = negative.sum(axis=1)
            drift = np.einsum("tj,tja->ta", c * l.conj(), images) - 0.5 * psi @ K.T
            drift -= 0.5 * (np.abs(l) ** 2 @ c + r)[:, None] * psi
            noise = h * np.maximum(rates, 0).sum(axis=1)
            lost += 1 - noise - (np.abs(psi + h * drift) ** 2).sum(axis=1)
            mixed += noise + h * r
            streams = substream(block.keys, block.clock + step)
            increments = np.sqrt(np.maximum(rates, 0) * h) * complex_normal(streams, psi.shape[1])
            psi = psi + h * drift + np.einsum("tak,tk->ta", directions, increments)

            weights *= np.exp(2 * r * h)
            jumps = np.flatnonzero(uniform(streams, -1) < -np.expm1(-2 * r * h) / 2)
            picks = (r * uniform(streams, -2))[jumps, None]
            which = (np.cumsum(negative[jumps], axis=1) < picks).sum(axis=1)
            psi[jumps] = directions[jumps, :, which]
            weights[jumps] *= -1
            psi = (psi / np.linalg.norm(psi, axis=1, keepdims=True)) @ half.T
        block.set_kets(psi)
        block.write(scalars.WEIGHT, weights)
        block.write(scalars.LOST_TRACE, lost)
        block.write(scalars.RANDOMISED, mixed)
        return True

    def _violated(
        self,
        block: KetBlock,
        step: int,
        negative: np.ndarray,
        v: np.ndarray,
        l: np.ndarray,
        c: np.ndarray,
    ) -> np.ndarray:
        """Record W's least eigenvalue, and return where it is a violation.

        The rule is that of the sparse kernel.
        """
        rounding, allowed = tolerances(self.generator)
        variances, worst = (np.abs(v) ** 2).sum(axis=2), negative[:, 0]
        beyond_rounding = worst > rounding * ((variances + np.abs(l) ** 2) @ np.abs(c))
        if not (self.generator.signed and beyond_rounding.any()):
            return np.zeros(block.count, bool)
        h, dropped = self.steps.widths[step], block.read(scalars.DROPPED)
        t, total_dropped = self.steps.starts[step] + h / 2, dropped + h * negative.sum(axis=1)
        over_limit = total_dropped > scalars.MOST_DROPPED
        violated = beyond_rounding & (
            (worst > allowed * variances @ np.maximum(-c, 0)) | over_limit
        )
        block.write(
            scalars.DROPPED,
            np.where(beyond_rounding & (~violated | over_limit), total_dropped, dropped),
        )
        block.record_rate(t, -worst * beyond_rounding, violated)
        return violated
