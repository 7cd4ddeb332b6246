"""Where a factor needs a column for every level, and where lower terms supply one of them.

A factor's indicators span 1 + g', where g' lacks one level. So g:h spans 1 + g' + h' + g':h'. Each
term adds those of its parts that no earlier term has, and then a + a:g' is written as a:g. This is
the rule of patsy and formulaic. Stored fits rely on the order of the blocks.
"""

import itertools
from collections.abc import Sequence

# Variables to multiply out, by number, each with whether it lacks a level.
Block = tuple[tuple[int, bool], ...]


def new_parts(
    terms: Sequence[Sequence[int]], spans_intercept: Sequence[bool], has_intercept: bool
) -> list[list[Block]]:
    """For each term, the parts that it adds. One with k factors has up to 2^k."""
    seen: set[frozenset[tuple[int, bool]]] = {frozenset()} if has_intercept else set()
    added = []
    for term in terms:
        choices = [[((j, True),), ()] if spans_intercept[j] else [((j, False),)] for j in term]
        parts = (tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices))
        added.append([part for part in parts if frozenset(part) not in seen])
        seen.update(map(frozenset, added[-1]))
    return added


def merged(parts: Sequence[Block]) -> list[Block]:
    """Fewer blocks with the same span: a + a:g' becomes a:g, for as long as that applies."""
    blocks: dict[frozenset[tuple[int, bool]], Block] = {}
    for part in sorted(parts, key=len):
        whole = frozenset(part)
        margins = {whole - {x}: x[0] for x in part if x[1]}
        margin = next((key for key in blocks if key in margins), None)
        if margin is None:
            blocks[whole] = part
        else:
            del blocks[margin]
            full = tuple((j, reduced and j != margins[margin]) for j, reduced in part)
            blocks = {frozenset(block): block for block in merged([*blocks.values(), full])}
    return list(blocks.values())
