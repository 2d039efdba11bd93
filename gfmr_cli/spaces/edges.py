"""Reading and writing a graph as a table of node pairs, with optional weights."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, nearest
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import looks_numeric, to_number
from gfmr_cli.tables.reading import clean_text, open_sheet
from gfmr_cli.tables.writing import table_bytes


def read_edges(
    path: Path,
    size: int,
    encoding: str | None,
    monitor: Monitor,
    names: Sequence[str] | Mapping[str, int] = (),
) -> Graph:
    """Read a graph on all `size` nodes, numbered from 0 in C order before any mask is applied.

    The table may also use the nodes' `names`, except those that are themselves numbers. If `names`
    maps them to the nodes, those count too, and then no cell is taken for a node's number.
    """
    by_name = {name: i for i, name in enumerate(names) if not looks_numeric(name)}
    by_name = dict(names) if isinstance(names, Mapping) else by_name
    n_numbered = 0 if any(map(looks_numeric, by_name)) else size
    sheet = open_sheet(path, encoding, monitor, headerless=True)
    rows, used = sheet.rows, [i for i, name in enumerate(sheet.header) if name]
    if any(looks_numeric(x) or x in by_name for x in sheet.header) and sheet.header[0]:
        rows = itertools.chain([(sheet.header_line, sheet.header)], rows)
    if len(used) not in (2, 3):
        raise InputError(f"{path} must have two columns of nodes, and may have a third of weights.")
    errors = InputErrors()
    found: dict[tuple[int, int], tuple[float, int]] = {}
    for line, row in rows:
        try:
            pair, weight = _parse_edge([row[i] for i in used], n_numbered, by_name, sheet.delimiter)
            if found.setdefault(pair, (weight, line))[0] != weight:
                raise InputError(f"line {found[pair][1]} gives this pair another weight")
        except InputError as error:
            errors.add(f"{path}, line {line}: {error}" + "." * (str(error)[-1] not in ".?"))
    errors.raise_any(most=5)
    if not found:
        raise InputError(f"{path} lists no edges.")
    return Graph.from_edges(np.array(list(found)), size, [weight for weight, _ in found.values()])


def _parse_edge(
    cells: list[str], size: int, by_name: Mapping[str, int], delimiter: str
) -> tuple[tuple[int, int], float]:
    """Return a row's nodes and its weight. A node is a name, or a number below `size`."""
    nodes = []
    for cell in map(clean_text, cells[:2]):
        if cell in by_name:
            nodes.append(by_name[cell])
            continue
        node = to_number(cell)
        if by_name and (node is None or not size):
            raise InputError(f"'{cell}' is not a node. {nearest(cell, by_name)}")
        if node is None or not node.is_integer() or not 0 <= node < size:
            raise InputError(f"'{cell}' is not a node; the nodes are numbered from 0 to {size - 1}")
        nodes.append(int(node))
    if nodes[0] == nodes[1]:
        raise InputError(f"node {nodes[0]} is joined to itself")
    text = cells[2] if len(cells) > 2 else "1"
    weight = to_number(text, "," if "," in text and delimiter != "," else ".")
    if weight is None or not 0 <= weight < np.inf:
        raise InputError(f"the weight '{text}' must be a finite number, zero or more")
    return (min(nodes), max(nodes)), weight


def edges_bytes(graph: Graph, inside: NDArray) -> bytes:
    """Return a graph on the nodes inside a mask as a table that `read_edges` can read."""
    rows = zip(*np.flatnonzero(inside)[graph.edges].T.tolist(), graph.weights.tolist(), strict=True)
    return table_bytes(["from", "to", "weight"], rows)
