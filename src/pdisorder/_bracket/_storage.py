"""A certificate's numbers as one array and a record of their sizes, for files and pickles."""

import math

import numpy as np

from .._base import _checks
from .._base._types import Array, Record
from ._guarantee import Guarantee
from ._mesh import CHILD, FIRST, ROW, SECOND, SHARE, Mesh
from ._row import Row


def pack(own: Row, guarantee: Guarantee, mesh: Mesh | None) -> Record:
    rows, tree = (own, *(mesh.rows if mesh else ())), mesh.tree if mesh else np.empty((0, 5))
    parts = [guarantee.times, guarantee.odds, tree]
    parts += [part for row in rows for part in (row.direction, row.points, row.lines)]
    return {
        "epsilon": guarantee.epsilon,
        "knots": len(guarantee.times),
        "cells": len(tree),
        "rows": [[len(row.points), len(row.lines)] for row in rows],
        "table": np.concatenate([part.ravel() for part in parts]),
    }


def unpack(record: Record, table: Array, order: int) -> tuple[Row, Guarantee, Mesh | None]:
    knots = _checks.integer("knots", record["knots"])
    shapes = [(knots,), (knots,), (_checks.integer("cells", record["cells"], least=0), 5)]
    for k, (points, lines) in enumerate(record["rows"]):
        shapes += [(order,), (_checks.integer("points", points), 2)]
        shapes += [(_checks.integer("lines", lines), 2 + order if k else 2)]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    if _checks.finite("the table", table).shape != (ends[-1],):
        raise ValueError("the table does not match its sizes")
    times, odds, tree, *parts = map(np.reshape, np.split(table, ends[:-1]), shapes)
    own, *rows = (Row(*parts[k : k + 3]) for k in range(0, len(parts), 3))
    for places in (times, *(row.points[:, 0] for row in (own, *rows))):
        if places[0] != 0 or (np.diff(places) < 0).any():
            raise ValueError("its times and odds must rise from 0")
    guarantee = Guarantee(times, odds, _checks.nonnegative("epsilon", record["epsilon"]))
    return own, guarantee, _mesh(rows, tree, order) if len(tree) else None


def _mesh(rows: list[Row], tree: Array, order: int) -> Mesh:
    inner = np.flatnonzero(tree[:, CHILD])
    splits = tree[inner]
    if not (
        len(rows) >= order
        and (splits >= 0).all()
        and ((inner < splits[:, CHILD]) & (splits[:, CHILD] < len(tree) - 1)).all()
        and (splits[:, [FIRST, SECOND, ROW, SHARE]] < [order, order, len(rows), 1]).all()
    ):
        raise ValueError("its cells do not match its rows")
    return Mesh(tuple(rows), tree)
