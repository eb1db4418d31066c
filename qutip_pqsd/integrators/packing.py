"""This module packs operators into the flat arrays that the kernels take."""

from collections.abc import Sequence

import numpy as np

from ..generator.tabulated import Tabulated
from ..kernels.operators import OperatorStack


def pack_operators(ops: Sequence[Tabulated], n: int) -> OperatorStack:
    starts = np.cumsum([0, *(op.size for op in ops)])
    rows = np.arange(n + 1, dtype=np.int64) * n
    indptr = [start + np.searchsorted(op.places, rows) for op, start in zip(ops, starts)]
    varying = [op for op in ops if not op.constant]
    terms = [values for op in varying for values in op.values]

    def joined(parts: Sequence[np.ndarray], dtype: type) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype), *parts], dtype=dtype, casting="unsafe")

    return OperatorStack(
        indptr=joined(indptr, np.uint64).reshape(len(ops), n + 1),
        indices=joined([op.places % n for op in ops], np.uint32),
        values=joined([op.values[0] for op in ops], complex),
        first_term=np.cumsum([0, *(0 if op.constant else len(op.columns) for op in ops)]),
        columns=joined([op.columns for op in varying], np.int64),
        offsets=np.cumsum([0, *(len(values) for values in terms)]),
        terms=joined(terms, complex),
    )
