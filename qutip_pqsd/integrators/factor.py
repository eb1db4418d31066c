"""The step of a trajectory rho = V diag(signs) V+ of a large system, at any rank.

Between two half steps under H, each group of channels acts as

    rho' = E (a + h J[a + h J[a] / 2]) E+,      a = E rho E+,      E = exp(-h K / 2),

which is of second order. That raises the rank, and a random cut brings it back. The cut comes
last, so that it cannot disturb the trace. The columns of all trajectories in a block are stacked,
and each operator acts on them in one product.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.matrices import as_csr, dag, zero
from ..generator.tabulated import Tabulated
from ..inputs.mixture import Mixture, pure
from ..job import Job
from ..kernels import scalars
from ..kernels.factors import join
from ..kernels.workspace import empty
from ..seeds import substream
from .block import KetBlock
from .cut import Eigensystem, FactorBlock, cut
from .dissipation import Dissipation, Group
from .method import COARSER, Method, Plan, Priority, working_generator
from .precision import AIM, ROUNDING_SHARE, Precision, fits_single, single_error
from .propagators import UnitarySteps
from .sparse import Sparse, alternate, unitary_precision
from .split import Split

_ENTRIES = 2**14  # in one product of a small system, for its calls not to dominate
# Entries of a factor, up to which a block of such columns stays in the cache.
_CACHED_ENTRIES = 2**10
# And up to which the calls of a step take as long as its work on two factors.
_CALL_BOUND_ENTRIES = 2**13
_FEW_CHANNELS = 4  # beyond, one cut for each costs more than the noise of blending them
_WITNESSES = 4  # eigenvectors that suffice where a missed violation costs only its warning
# The variance of a mean over the phases of eight kets, over the purity and the observable's scale
# squared. One ket of a radical pair was measured to spread by a sixth of that scale and root.
_PHASE_NOISE = 1 / (8 * 6**2)
_COLUMNS = 64  # in one dense product, for BLAS to run near its full rate


def _is_blended(generator: Generator, rank: int) -> bool:
    """Return whether the jumps of many positive channels are first merged into `rank` columns."""
    many = generator.num_channels > _FEW_CHANNELS and generator.n > max(costs.SMALL, 4 * rank)
    return many and generator.only_channels and not (generator.signed or generator.windowed)


def _group_size(generator: Generator, rank: int) -> int:
    """Return how many channels act between two cuts.

    A cut costs as the square of its columns, so a few positive channels go singly.
    """
    m, n = generator.num_channels, generator.n
    if generator.windowed and rank > 1:
        return 2  # the channels of one bath
    small = n <= min(costs.SMALL, 3 * rank * m)
    together = generator.signed or not generator.only_channels or small
    return max(m, 1) if together or m > _FEW_CHANNELS else 1


def _inner_rank(n: int, channels: int, rank: int) -> int:
    """Return the rank to which the step's second-order term is cut.

    A small system can afford to leave that term whole.
    """
    whole = min(n, (channels + 1) * rank)
    return whole if n <= costs.SMALL and whole * channels <= 2 * _COLUMNS else rank


def _batch(generator: Generator, rank: int) -> int:
    """Return the least number of trajectories in a block.

    Large factors go singly, which halves the memory and the wait for the last worker.
    """
    return (
        1
        if rank >= 8 and generator.n * rank > 4 * _CALL_BOUND_ENTRIES and not generator.filled
        else 2
    )


def _vectors(generator: Generator, rank: int) -> int:
    """Return the working memory for each trajectory, counted in kets."""
    size = 1 if _is_blended(generator, rank) else _group_size(generator, rank)
    return 4 * (size + 2) * (generator.n if generator.n <= costs.SMALL else rank)


def _first_columns(start: Mixture, rank: int, accuracy: float | None) -> int:
    """Return how many columns a hot state needs, for the fewest trajectories to average its phases.

    The others are then free for what the channels add, which is cut into far smaller pieces.
    """
    if not (start.phased and accuracy):
        return rank
    return min(math.ceil(start.purity * _PHASE_NOISE / accuracy**2), rank)


def _joined(parts: list[np.ndarray], factors: np.ndarray) -> np.ndarray:
    """Put the parts side by side, each times its factor, as (trajectories, n, columns)."""
    n, count, _ = parts[0].shape
    ends = np.cumsum([0, *(part.shape[2] for part in parts)])
    out, real = empty((count, n, ends[-1]), parts[0].dtype), parts[0].real.dtype
    for part, factor, start in zip(parts, factors.tolist(), ends.tolist()):
        join(np.ascontiguousarray(part).view(real), factor, out.view(real), 2 * start)
    return out


def rounding_in_single(generator: Generator, plan: Plan) -> float:
    """Return what factors in single precision may add to a state over the plan's steps.

    The rounding of H acts for each radian. A factor is rounded four times for each channel and
    twice for each sink. Channels whose jumps are first merged count as one.
    """
    span = float(plan.steps.widths.sum())
    channels = 1 if _is_blended(generator, plan.rank) else generator.num_channels
    passes = len(plan.steps) * (4 * channels + 2 * len(generator.sinks))
    roundings = span * generator.peak_frequency + passes
    return single_error(generator, span) + float(np.finfo(np.float32).eps * roundings)


class Factor(Split):
    """The method that takes the step above, with NumPy arrays that hold a whole block."""

    name, block, batch = "sparse", FactorBlock, 2
    dense: bool | None = None  # the form of its operators, or None for the faster
    # The run measures the error of these steps sharply, so the first guess can be bolder.
    chord_error, fewest_steps = 5 * AIM, COARSER**2

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        return None

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        behind = job.generator.filled or not Sparse.refusal(job, rank)
        return Priority.LAST_RESORT if behind else Priority.USUAL

    @classmethod
    def for_kets(cls, job: Job) -> type[Method]:
        return cls if Sparse.refusal(job, 1) else Sparse

    @classmethod
    def _may_be_single(cls, job: Job) -> bool:
        generator = working_generator(job, cls.eigenbasis)
        return not job.monitored and job.shared(fits_single, generator, job.accuracy or 0.0)

    @classmethod
    def kick_seconds(cls, job: Job, rank: int) -> float:
        generator = working_generator(job, cls.eigenbasis)
        fits = rank == 1 or limits.fits(cls.bytes(generator, rank, cls._may_be_single(job)))
        return cls.estimate(generator, rank) if fits else math.inf

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        """Allow single precision if it rounds by no more than its share of the tolerance.

        It is also allowed if it rounds by no more than the series for H leave out.
        """
        found, generator = unitary_precision(job, plan), working_generator(job, cls.eigenbasis)
        allowed = max(ROUNDING_SHARE * (job.state_accuracy / plan.tightening), found.series)
        single = cls._may_be_single(job) and rounding_in_single(generator, plan) <= allowed
        return found._replace(single=single)

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        generator = self.generator = working_generator(job, self.eigenbasis)
        steps, rank, precision = plan.steps, plan.rank, plan.precision
        dissipation = job.shared(
            Dissipation, generator, job.monitored, self.dense, precision.single
        )
        self.dissipation, self.rank, self._accuracy = dissipation, rank, job.accuracy
        self.size, n = _group_size(generator, rank), generator.n
        self.blended = _is_blended(generator, rank)
        # Whether one group's negative rates may be made up for by another's positive ones.
        self.split_signs = generator.windowed and self.size < generator.num_channels
        self.split_signs &= generator.signed
        self.vectors = _vectors(generator, rank)
        limits.require(
            self.bytes(generator, rank, dissipation.single),
            f"Stepping {self.size:,} channels at rank {rank} in dimension {n:,}",
            "Lower the option rank.",
        )
        self.cost = self.estimate(generator, rank)
        columns = max(_COLUMNS, _ENTRIES // (n * (1 if self.blended else self.size + 1)))
        self.batch = _batch(generator, rank)
        # So that a row fills a line of the cache.
        self.smallest_block = self.batch * max(1, 4 // rank)
        self.efficient_block = max(self.smallest_block, 4 * (n * rank <= _CALL_BOUND_ENTRIES))
        if generator.filled or n * rank <= _CACHED_ENTRIES:
            self.efficient_block = 2 * max(1, columns // (2 * rank))
        self.unitary = UnitarySteps(
            generator, steps, precision, dissipation.dense, dissipation.single
        )
        self.error, self.order = self.unitary.error, 0 if generator.closed else 2
        if dissipation.single:
            self.rounding = rounding_in_single(generator, plan)
            self.error += self.rounding
        self.backwards = alternate(steps.widths)
        self.detector = self._detector(job) if job.monitored else None

    @staticmethod
    def bytes(generator: Generator, rank: int, single: bool) -> float:
        """Return the working memory of the smallest block."""
        return (
            _batch(generator, rank)
            * (8.0 if single else 16.0)
            * generator.n
            * _vectors(generator, rank)
        )

    @staticmethod
    def estimate(generator: Generator, rank: int) -> float:
        """Estimate the seconds for one trajectory and step."""
        n, size, m = generator.n, _group_size(generator, rank), generator.num_channels
        applied = sum(term.ket_cost for term in generator.terms)
        applied += sum(sink.cost for sink in generator.sinks) / 2
        blended = _is_blended(generator, rank)
        columns = (2 if blended else size + 1) * rank
        applied += blended * m * costs.ENTRY * n
        side = min(columns, n)
        if size > 1 and not blended:  # half of the products act on the inner term's columns
            applied *= (1 + _inner_rank(n, size, rank) / rank) / 2
        # A cut forms a Gram matrix, diagonalises it and mixes the columns, in four passes.
        cutting = costs.eigh(side) + n * columns * (
            4 * costs.FLOP * (side + 2 * rank) + 4 * costs.ENTRY
        )
        # A group of several channels cuts its inner term too, and signs add a factorisation.
        cuts = -(-m // size) * (1 if size == 1 or blended else 2 + generator.signed / 2)
        # A diagonal H takes one product, and any other a series of about ten.
        turning = generator.H.cost * (1 if generator.H.size <= n else 10)
        calls = costs.CUT_CALLS * (rank + 1 / 2) / _COLUMNS
        return costs.COPIES * (rank * (4 * applied + turning) + cuts * cutting) + cuts * calls

    def _detector(self, job: Job) -> Sparse:
        """Return a method for the monitored channels.

        It treats the factor V as one ket of length n K, on which each L acts from the left, so the
        method for pure states applies.
        """
        generator, count, one = self.generator, self.dissipation.skipped, sp.eye_array(self.rank)
        monitored = replace(
            generator.without_dissipation(),
            H=Tabulated.of([(zero(generator.n * self.rank), 0)]),
            terms=[
                c.through(c.op.mapped(lambda L: as_csr(sp.kron(as_csr(L), one, "csr"))))
                for c in generator.channels[:count]
            ],
        )
        return Sparse(job.on(monitored), Plan(Sparse, 1, self.steps))

    def begin(self, keys: np.ndarray, start: Mixture) -> FactorBlock:
        dtype = np.complex64 if self.dissipation.single else complex
        filled = _first_columns(start, self.rank, self._accuracy)
        return FactorBlock(keys, start, self.rank, self.sinks, dtype, filled)

    def advance(self, block: FactorBlock, first: int, last: int, strict: bool) -> bool:
        if self.detector and first == last:
            self._measure(block, first, last)
        for step in range(first, last):
            limits.check_time()
            h, streams = self.steps.widths[step], substream(block.keys, block.clock + step)
            t = self.steps.starts[step] + h / 2
            groups = self.dissipation.groups(t, self.size)
            stages: list[Group | None] = [*[None] * bool(self.detector), *groups]
            block.vectors, left = self.unitary(2 * step, block.vectors), len(groups)
            order = -1 if self.backwards[step] else 1
            if block.sinks and order > 0:
                self._drain(block, t, h, order)
            for k, group in list(enumerate(stages))[::order]:
                if group is None:
                    self._measure(block, step, step + 1)
                    continue
                left -= 1
                eigensystem = self._dissipated(block, group, h, substream(streams, k))
                checked = groups * (not left) if self.split_signs else [group]
                if not self._cut(block, eigensystem, checked, t, h, substream(streams, k), strict):
                    return False
                del eigensystem
            if block.sinks and order < 0:
                self._drain(block, t, h, order)
            block.vectors = self.unitary(2 * step + 1, block.vectors)
        return True

    def _drain(self, block: FactorBlock, t: float, h: float, order: int) -> None:
        """Apply the sinks for one step, forwards or backwards."""
        each = (partial(x.damp, h / 2, steps=len(self.steps)) for x in self.dissipation.sinks(t))
        block.damp(list(enumerate(each))[::order])

    def _measure(self, block: FactorBlock, first: int, last: int) -> None:
        """Apply the monitored channels to the block, for the steps first..last."""
        assert self.detector
        lengths = np.sqrt(block.norms().sum(axis=1))[:, None]
        kets = block.vectors.swapaxes(0, 1).reshape(block.count, -1) / lengths
        block.detector = block.detector or KetBlock(substream(block.keys, -2), pure(kets[0]))
        block.detector.set_kets(kets)
        block.detector.clock = block.clock
        self.detector.advance(block.detector, first, last, False)
        kets = (block.detector.kets() * lengths).reshape(block.count, -1, self.rank)
        block.vectors = np.ascontiguousarray(kets.swapaxes(0, 1))
        if (mixed := (block.signs < 0).any(axis=1)).any():
            traces = (block.signs * block.norms()).sum(axis=1)
            block.write(scalars.WEIGHT, np.where(mixed, traces, block.read(scalars.WEIGHT)))
        for row in scalars.LOST_TRACE, scalars.RANDOMISED:
            block.add(row, block.detector.read(row))
            block.detector.scalars[:, row] = 0

    def _diagonalise(
        self, parts: list[np.ndarray], signs: list[np.ndarray], rates: np.ndarray
    ) -> Eigensystem:
        """Diagonalise the sum over the parts of rate * part diag(signs) part+."""
        Z = _joined(parts, np.sqrt(np.abs(rates)))
        if not self.generator.signed and self.generator.only_channels:
            return Eigensystem.of(Z, None)
        return Eigensystem.of(Z, np.hstack([s if c >= 0 else -s for s, c in zip(signs, rates)]))

    def _jumps(
        self, group: Group, a: np.ndarray, signs: np.ndarray, h: float, streams: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Return sets of columns whose mean is h J[a + h J[a] / 2], with signs and rates."""
        if self.blended:
            inner = group.blended(a.copy(), a, h / 2, streams)
            return (
                [group.blended(np.zeros_like(a), inner, h, substream(streams, -1))],
                signs,
                np.ones(1),
            )
        images, rates = list(group.images(a)), h * group.rates
        if len(rates) > 1:
            middle = self._diagonalise(
                [a, *images], [signs] * (1 + len(rates)), np.append(1, rates / 2)
            )
            rank = _inner_rank(len(a), len(rates), self.rank)
            mixing, signs, _ = cut(middle.values, rank, streams)
            return list(group.images(middle.combine(mixing))), signs, rates
        if group.nilpotent:
            return images, signs, rates
        return [*images, *group.images(images[0])], signs, np.append(rates, rates**2 / 2)

    def _dissipated(
        self, block: FactorBlock, group: Group, h: float, streams: np.ndarray
    ) -> Eigensystem:
        """Return the eigensystem of rho' in the formula above, for one group."""
        damp = partial(group.damp, h / 2, steps=len(self.steps))
        a, signs = damp(block.vectors), block.signs
        parts, inner, rates = self._jumps(group, a, signs, h, substream(streams, 0))
        parts = [a, *parts]
        if not group.loss.prefers_blocks or len(parts) <= 3:
            parts = [damp(part) for part in parts]
        else:
            parts[:] = (
                damp(a),
                *np.moveaxis(damp(np.stack(parts[1:], 1)), 1, 0),
            )
        return self._diagonalise(parts, [signs] + [inner] * len(rates), np.append(1, rates))

    def _cut(
        self,
        block: FactorBlock,
        eigensystem: Eigensystem,
        checked: list[Group],
        t: float,
        h: float,
        streams: np.ndarray,
        strict: bool,
    ) -> bool:
        """Cut the block back to its rank.

        Returns False to stop at a violation, if `strict`. Negative eigenvalues are dropped until
        the `checked` groups show that the equation causes them.
        """
        clean = np.isinf(block.read(scalars.FIRST_TIME))
        if checked and (suspect := clean & (eigensystem.values[:, 0] < 0)).any():
            clean &= ~self._witness(block, checked, eigensystem, suspect, t, strict)
            if strict and not clean.all():
                return False
        if self.rank == 1 and not clean.all():  # then these are the eigenvalues of W, about
            weights = block.read(scalars.WEIGHT)
            opposed = np.where(weights > 0, eigensystem.values[:, 0], -eigensystem.values[:, -1])
            block.record_rate(t, ~clean * opposed / (h * np.abs(weights)), ~clean)
        block.take(eigensystem, clean & (not self.split_signs), substream(streams, 1))
        return True

    def _witness(
        self,
        block: FactorBlock,
        groups: list[Group],
        eigensystem: Eigensystem,
        suspect: np.ndarray,
        t: float,
        strict: bool,
    ) -> np.ndarray:
        """Return which trajectories have a negative eigenvalue that is no error of the step.

        Under a P-divisible equation, a positive operator cannot feed a direction across it at a
        negative rate. So take the leading eigenvectors, and the most negative ones as directions.
        """
        size = eigensystem.values.shape[1]
        most = min(self.rank, _WITNESSES) if self.split_signs else self.rank
        top = min(most, size - 1)
        picked = np.r_[size - 1 - np.arange(top), np.arange(min(max(most, 2), size - top))]
        columns = np.eye(size)[:, picked] * (eigensystem.values[:, picked] != 0)[:, None]
        basis = np.linalg.qr(eigensystem.combine(columns + 0j).swapaxes(0, 1).astype(complex))[0]
        shares, flows, scale = np.maximum(eigensystem.values[:, picked[:top]], 0), 0.0, 0.0
        leading, bras = np.ascontiguousarray(basis[:, :, :top].swapaxes(0, 1)), dag(basis)
        rates = np.concatenate([group.rates for group in groups])

        def each_image() -> Iterator[np.ndarray]:
            return (image for group in groups for image in group.images(leading, True))

        for rate, image in zip(rates, each_image()):
            flows = flows + rate * np.abs(bras @ image.swapaxes(0, 1)) ** 2
            scale = scale + abs(rate) * ((np.abs(image) ** 2).sum(axis=0) * shares).sum(axis=1)
        # A direction must lie across all the eigenvectors that are taken to feed it.
        across = np.c_[shares == 0, np.ones((block.count, len(picked) - top), bool)]
        least = np.where(across, (flows * shares[:, None]).sum(axis=2), 0).min(axis=1)
        violated = suspect & (least < -self.generator.precision * scale)
        if strict and self.rank == 1 and violated.any():  # stop at that ket, with its own W
            psi, images = basis[:, :, 0], np.array(list(each_image())).swapaxes(1, 2)
            v = images[..., 0] - (images[..., 0] * psi.conj()).sum(axis=2)[..., None] * psi
            factor = np.linalg.qr(v.transpose(1, 2, 0), mode="r")
            least = np.linalg.eigvalsh(factor * rates @ dag(factor))[:, 0]
            block.vectors = np.ascontiguousarray(psi.T[:, :, None])
        block.record_rate(t, least * violated, violated)
        return violated


class FilledFactor(Factor):
    """The same where the dissipator is dense, in the eigenbasis of H if that pays."""

    name, eigenbasis = "blas", True

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        return Priority.USUAL if job.generator.filled else Priority.LAST_RESORT

    @classmethod
    def for_kets(cls, job: Job) -> type[Method]:
        return cls


class DenseFactor(FilledFactor):
    """The same with every operator dense."""

    dense = True
