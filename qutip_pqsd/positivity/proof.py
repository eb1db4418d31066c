"""The search for a proof that the rate operator W is positive at every state.

Let C be the Choi matrix of the channels, Pi the projector away from the identity, and ^T the
partial transpose. For Q >= 0, the rate is at least the least eigenvalue of Pi (C - Q^T) Pi: what
Q^T takes away is completely positive after transposition. A suitable Q is sought by
Douglas-Rachford splitting with Anderson's acceleration, and only that eigenvalue is trusted.
"""

import numpy as np

from ..generator.matrices import Snapshot

LARGEST = 8  # dimension. An iteration costs as its sixth power, and a proof here takes seconds.
SLACK = 1e-8  # of the largest rate: the root of rounding, which is all that a boundary case allows
_ITERATIONS = 3000  # after which the answer is "unknown", which is never wrong
_MEMORY = 15  # iterates that Anderson's acceleration mixes
_STALL_ITERATIONS = 200  # iterations, in which a problem that has a solution gains over 1%


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


class Prover:
    """The search for the matrix Q. It starts from its last success, at a nearby time."""

    def __init__(self, n: int) -> None:
        self.n = n
        one = np.eye(n).ravel()
        self._projector = np.eye(n * n) - np.outer(one, one) / n
        self._iterate = np.zeros((2, n * n, n * n), complex)

    def _transpose(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape([self.n] * 4).swapaxes(1, 3).reshape(matrix.shape)

    def _project(self, matrix: np.ndarray) -> np.ndarray:
        return self._projector @ matrix @ self._projector

    def _step(self, point: np.ndarray, choi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the move towards P, Q >= 0 with Pi (P + Q^T - C) Pi = 0, and the present Q."""
        positive = _positive_part(point)
        P, Q = 2 * positive - point
        half = self._project(P + self._transpose(Q) - choi) / 2
        return np.array([P - half, Q - self._transpose(half)]) - positive, positive[1]

    def proves(self, snapshot: Snapshot, precision: float) -> bool:
        """Return whether a Q was found that proves these channels to be P-divisible."""
        rows = np.array([op.toarray().ravel() for op in snapshot.ops])
        choi = (rows.T * (snapshot.rates / np.abs(snapshot.rates).max())) @ rows.conj()
        point = self._iterate
        move, Q = self._step(point, choi)
        history: list[tuple[np.ndarray, np.ndarray]] = []
        earlier_size = np.inf
        for count in range(_ITERATIONS):
            if np.linalg.eigvalsh(self._project(choi - self._transpose(Q)))[0] > -SLACK - precision:
                self._iterate = point
                return True
            size = np.linalg.norm(move)
            if count % _STALL_ITERATIONS == _STALL_ITERATIONS - 1:
                if size > 0.99 * earlier_size:  # the two sets do not meet
                    break
                earlier_size = float(size)
            history = [*history[-_MEMORY:], (point.ravel().view(float), move.ravel().view(float))]
            points, moves = (np.diff(column, axis=0) for column in zip(*history))
            gram = moves @ moves.T
            gram += (1e-10 * np.trace(gram) + 1e-8 * size**2) * np.eye(len(gram))
            mix = np.linalg.solve(gram, moves @ history[-1][1])
            accelerated = point + move - (mix @ (points + moves)).view(complex).reshape(point.shape)
            after = self._step(accelerated, choi)
            if np.linalg.norm(after[0]) > 1.5 * size:
                accelerated, history = point + move, []
                after = self._step(accelerated, choi)
            point, (move, Q) = accelerated, after
        return False
