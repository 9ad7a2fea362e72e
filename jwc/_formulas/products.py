"""Which columns the terms make, and whether there is room for them."""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import pandas as pd

from .factors import Factor

Block = tuple[tuple[int, bool], ...]
"""Adjacent columns: all products of some factors' encodings, each given as (position, is it reduced)."""


def blocks_of(terms: Sequence[tuple[int, ...]], factors: Sequence[Factor]) -> tuple[Block, ...]:
    """Reduce just the factors whose full encoding would repeat what earlier terms span."""
    spans = [factor.spans_intercept for factor in factors]
    if not any(len(term) > 1 and any(spans[i] for i in term) for term in terms):
        blocks, spanned = [], False
        for term in terms:
            blocks.append(tuple((i, spans[i] and spanned) for i in term))
            spanned = spanned or all(spans[i] for i in term)
        return tuple(blocks)

    import formulaic

    # The choice depends only on which factors span the intercept, so two rows of stand-ins settle it.
    sketch = pd.DataFrame({f"f{i}": pd.Categorical([0, 1]) if flag else [0.0, 1.0] for i, flag in enumerate(spans)})
    formula = formulaic.Formula([":".join(f"f{i}" for i in term) or "1" for term in terms], _ordering="none")
    structure = formula.get_model_matrix(sketch, output="numpy", context={}).model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    )


def widths(block: Block, factors: Sequence[Factor]) -> list[int]:
    return [len(factors[i].suffixes(reduced)) for i, reduced in block]


def choices(sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Each choice of one column a factor, with the first factor varying fastest, as in formulaic and R."""
    return (choice[::-1] for choice in itertools.product(*map(range, reversed(sizes))))


def names_of(blocks: Sequence[Block], factors: Sequence[Factor]) -> tuple[str, ...]:
    names = []
    for block in blocks:
        parts = [[factors[i].expression.label + end for end in factors[i].suffixes(reduced)] for i, reduced in block]
        for choice in choices([len(part) for part in parts]):
            names.append(":".join(part[j] for part, j in zip(parts, choice, strict=True)) or "Intercept")
    return tuple(names)


def require_room_for(blocks: Sequence[Block], factors: Sequence[Factor], rows: int) -> None:
    sizes = [math.prod(widths(block, factors)) for block in blocks]
    if sizes:
        widest = blocks[sizes.index(max(sizes))]
        require_room(":".join(factors[i].expression.label for i, _ in widest) or "1", max(sizes), sum(sizes), rows)


def require_room(label: str, width: int, total: int, rows: int) -> None:
    """Refuse a design of `total` columns that cannot be fitted, blaming the `width` columns of the term `label`."""
    # A fit holds the design twice, and about sixteen matrices as large as its Hessian.
    needed = 8 * total * (2 * rows + 16 * total)
    if needed > memory():
        advice = "Give such a factor to absorb=, merge its levels, or drop it." if width > 50 else "Use fewer rows."
        raise ValueError(
            f"The term {label} makes {width:,} columns. The design and its Hessian need at least "
            f"{needed / 1e9:,.1f} GB of memory, and this machine has {memory() / 1e9:,.1f} GB. {advice}"
        )


@cache
def memory() -> int:
    """The bytes of physical memory, or the container's limit if that is less. 64 GiB if the system does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=2**36)
