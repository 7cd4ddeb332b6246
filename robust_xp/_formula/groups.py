"""A formula fitted to each group of rows.

Most groups share the whole table's design. A group gets the design that it would have alone if it
lacks a level, has aliased columns of its own, or if a term takes means or knots from the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._backend.progress import Progress
from .._data import Labels, warn
from .._data.frames import Labelled
from .._data.partition import Partition
from .._util.spelling import listed
from .._workflows.groups.batches import fit_groups, outcome, statuses_of
from .._workflows.groups.results import GroupFits
from .._workflows.groups.source import Source
from .._workflows.groups.stacks import Batch
from .aliases import aliased_columns, maybe_aliased
from .design import Design
from .factors import Factor
from .stored import complete_rows
from .variables import is_surely_rowwise


@dataclass(frozen=True, eq=False)
class GroupDesigns:
    """The table's `design`, and how some groups differ from it."""

    design: Design
    is_shared: bool  # whether a column means the same in all groups that have it
    aliased: dict[int, tuple[int, ...]]  # of the groups whose are not the table's
    stand_ins: list[Batch]  # failed fits of the table's model, for groups with other coefficients

    def of_group(self, group: int, rows: np.ndarray) -> Design:
        return replace(self.design.take(rows), aliased=self.aliased.get(group, self.design.aliased))

    def of_stack(self, batches: list[Batch]) -> tuple[list[Batch], Callable[[object], np.ndarray]]:
        others = {int(group) for batch in self.stand_ins for group in batch.members}
        alike = [batch for batch in batches if batch.members[0] not in others]
        return alike + self.stand_ins, self.design if self.is_shared else _refuse_new_rows


def _refuse_new_rows(data: object) -> np.ndarray:
    raise ValueError("Each group has its own means or knots. Use result[key].predict.")


def fit_by_group(design: Design, source: Source, parts: Partition, doubts: list[str]) -> GroupFits:
    """`source` has the data of the table's `design`. `doubts` go into the one warning."""
    encoding = design.encoding
    is_shared = all(is_surely_rowwise(x, encoding.context.scope) for x in encoding.parsed.variables)
    every = np.arange(len(parts.keys))
    cohorts = _lacking_levels(design, parts) if is_shared else list(every[:, None])
    designs: list[tuple[np.ndarray, Design]] = []
    unfit: list[int] = []
    for groups in cohorts:
        if (own := _own_design(design, parts.rows_of(groups))) is not None:
            designs.extend(_by_aliases(own, groups, parts, source.weighted[parts.rows_of(groups)]))
        elif not is_shared:
            unfit.extend(groups)
    if (usual := np.setdiff1d(every, np.concatenate([every[:0], *cohorts]))).size:
        rows = parts.order if len(usual) == len(every) else parts.rows_of(usual)
        for groups, columns in _own_aliases(design, rows, parts.sizes[usual], source.weighted):
            own = replace(design.take(parts.rows_of(usual[groups])), aliased=columns)
            designs.append((usual[groups], own))
    by_names: dict[tuple[str, ...], list[tuple[np.ndarray, Design]]] = {}
    for groups, own in designs:
        by_names.setdefault(own.names, []).append((groups, own))
    aliased = {int(g): own.aliased for x in by_names.values() for gs, own in x for g in gs}
    others = [g for names, x in by_names.items() if names != design.names for g, _ in x]
    other = np.sort(np.concatenate([every[:0], *others]))

    def plans() -> Iterator[tuple[Source, np.ndarray, np.ndarray]]:
        if (plain := np.setdiff1d(every, [*aliased, *unfit]).astype(int)).size:
            yield source, plain, parts.order if len(plain) == len(every) else parts.rows_of(plain)
        if unfit:
            yield _without_predictors(source), np.array(unfit), parts.rows_of(np.array(unfit))
        for members in by_names.values():
            yield _with_own_data(source, parts, members)

    batches: list[Batch] = []
    notes: list[str] = []
    with Progress(len(every)) as progress:
        for own_source, groups, rows in plans():
            more = fit_groups(
                own_source, groups, rows, parts.sizes[groups], parts.describe, progress
            )
            batches, notes = batches + more[0], notes + more[1]
        stand_ins = []
        if other.size:
            failing, rows = _without_predictors(source), parts.rows_of(other)
            stand_ins = fit_groups(failing, other, rows, parts.sizes[other], str, progress)[0]
            absent = [x for x in design.names if any(x not in names for names in by_names)]
            doubts.append(
                f"The groups {listed([parts.keys[g] for g in other], 10)} lack levels, or have a "
                "term that is constant or aliased. So they have other coefficients, perhaps "
                f"against another reference, and some have none for {listed(absent, 10)}. "
                "result[key] and to_frame() have their fits; in the stack `fits` they are SINGULAR."
            )
    message = outcome(statuses_of(batches), notes, "groups", parts.describe, source)
    if message or doubts:
        warn(" ".join([*doubts, message]).strip())
    of_groups = GroupDesigns(design, is_shared, aliased, stand_ins)
    return GroupFits(parts, batches, source.row_labels, of_groups, _n_rows=source.n_rows)


def _lacking_levels(design: Design, parts: Partition) -> list[np.ndarray]:
    """The groups that lack some level, in sets that lack the same ones."""
    encoding = design.encoding
    factors = [x for x in map(encoding.values.get, encoding.predictors) if isinstance(x, Factor)]
    if not factors:
        return []
    owners = np.full(design.n_rows, len(parts.keys))  # one more, for rows in no group
    owners[parts.order] = np.arange(len(parts.keys)).repeat(parts.sizes)
    tables = []
    for factor in factors:
        codes = factor.values.codes[encoding.finite]
        places = np.cumsum(np.bincount(codes) > 0) - 1
        tables.append(np.zeros((len(parts.keys) + 1, places[-1] + 1), bool))
        tables[-1][owners[encoding.used], places[codes]] = True
    seen = np.concatenate(tables, axis=1)[:-1]
    lacking = np.flatnonzero(~seen.all(axis=1))
    if not lacking.size:
        return []
    patterns = np.unique(np.packbits(seen[lacking], axis=1), axis=0, return_inverse=True)[1].ravel()
    return np.split(
        lacking[np.argsort(patterns, kind="stable")], np.bincount(patterns).cumsum()[:-1]
    )


def _own_design(design: Design, rows: np.ndarray) -> Design | None:
    """The design of these rows alone, or None if they are too few for its terms."""
    own = replace(design.take(rows), aliased=())
    if not complete_rows(own.columns, own.n_rows).any():
        return None
    try:
        names = own.encoding.names
    except ValueError:
        return None
    dropped = {design.encoding.names[j] for j in design.aliased}
    own.aliased = tuple(j for j, name in enumerate(names) if name in dropped)
    return own if own.encoding.used.any() and (own.kept or own.has_intercept) else None


def _by_aliases(
    design: Design, groups: np.ndarray, parts: Partition, weighted: np.ndarray
) -> Iterator[tuple[np.ndarray, Design]]:
    """The `groups`, whose rows `design` has, in sets with the same aliased columns."""
    sizes, rest = parts.sizes[groups], np.ones(len(groups), bool)

    def part(chosen: np.ndarray, aliased: tuple[int, ...]) -> tuple[np.ndarray, Design]:
        rows = np.flatnonzero(np.isin(np.arange(len(groups)), chosen).repeat(sizes))
        return groups[chosen], replace(design.take(rows), aliased=aliased)

    for chosen, aliased in _own_aliases(design, np.arange(design.n_rows), sizes, weighted):
        rest[chosen] = False
        yield part(chosen, aliased)
    if rest.all():
        yield groups, design
    elif rest.any():
        yield part(np.flatnonzero(rest), design.aliased)


def _own_aliases(
    design: Design, rows: np.ndarray, sizes: np.ndarray, weighted: np.ndarray
) -> list[tuple[np.ndarray, tuple[int, ...]]]:
    """Sets of groups that can be fitted once they lose more columns than `design`, and all those.

    `rows` has each group's `sizes` rows in turn. Only those that are used and `weighted` count.
    """
    encoding, has_intercept = design.encoding, design.has_intercept
    counts = (encoding.used & weighted)[rows]
    places = (encoding.used.cumsum() - 1)[rows[counts]]
    sizes = np.add.reduceat(counts, sizes.cumsum() - sizes, dtype=int)
    starts = sizes.cumsum() - sizes
    kept = encoding.X[:, design.kept] if design.aliased else encoding.X
    found: dict[tuple[int, ...], list[int]] = {}
    for group in np.flatnonzero(maybe_aliased(kept, places, sizes, has_intercept)).tolist():
        X = encoding.X[places[starts[group] : starts[group] + sizes[group]]]
        aliased = aliased_columns(X, has_intercept)
        n_params = X.shape[1] - len(aliased) + has_intercept
        if aliased != design.aliased and 0 < n_params < len(X):
            found.setdefault(aliased, []).append(group)
    return [(np.array(groups), aliased) for aliased, groups in found.items()]


def _with_own_data(
    source: Source, parts: Partition, members: list[tuple[np.ndarray, Design]]
) -> tuple[Source, np.ndarray, np.ndarray]:
    """One source for designs with the same names; its groups in their order, and their rows."""
    groups = np.concatenate([groups for groups, _ in members])
    pairs: list[tuple[Labelled, Labelled]] = [own.training_data(None) for _, own in members]
    data = [np.concatenate([x.values for x in side]) for side in zip(*pairs, strict=True)]
    labels: list[Labels] = [x.labels for x in pairs[0]]
    original = parts.rows_of(groups)
    row_options = {name: x[original] for name, x in source.row_options.items()}
    rows = np.argsort(groups.repeat(parts.sizes[groups]), kind="stable")
    return replace(source, data=data, labels=labels, row_options=row_options), np.sort(groups), rows


def _without_predictors(source: Source) -> Source:
    """Data with the same columns and the same missing rows, on which every fit is SINGULAR."""
    X, y = source.data
    return replace(source, data=[X * 0, y if X.shape[1] else y * np.nan])
