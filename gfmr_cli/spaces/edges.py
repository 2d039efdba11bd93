"""A table of node pairs, with optional weights."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from gfmr_cli.errors import Findings, InputError
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import looks_numeric, to_number
from gfmr_cli.tables.reading import open_sheet


def read_edges(path: Path, size: int, encoding: str | None, monitor: Monitor) -> Graph:
    """A graph on all `size` nodes, numbered from 0 in C order before any mask is applied."""
    sheet = open_sheet(path, encoding, monitor, bare=True)
    rows, used = sheet.rows, [i for i, name in enumerate(sheet.header) if name]
    if any(map(looks_numeric, sheet.header)) and sheet.header[0]:
        rows = itertools.chain([(sheet.header_line, sheet.header)], rows)
    if len(used) not in (2, 3):
        raise InputError(f"{path} must have two columns of nodes, and may have a third of weights.")
    findings = Findings()
    found: dict[tuple[int, int], tuple[float, int]] = {}
    for line, row in rows:
        try:
            pair, weight = _edge([row[i] for i in used], size, sheet.delimiter)
            if found.setdefault(pair, (weight, line))[0] != weight:
                raise InputError(f"line {found[pair][1]} gives this pair another weight")
        except InputError as error:
            findings.add(f"{path}, line {line}: {error}.")
    findings.raise_any(most=5)
    if not found:
        raise InputError(f"{path} lists no edges.")
    return Graph.from_edges(np.array(list(found)), size, [weight for weight, _ in found.values()])


def _edge(cells: list[str], size: int, delimiter: str) -> tuple[tuple[int, int], float]:
    nodes = []
    for cell in cells[:2]:
        node = to_number(cell)
        if node is None or not node.is_integer() or not 0 <= node < size:
            raise InputError(f"'{cell}' is not a node; they are numbered from 0 to {size - 1}")
        nodes.append(int(node))
    if nodes[0] == nodes[1]:
        raise InputError(f"node {nodes[0]} is joined to itself")
    text = cells[2] if len(cells) > 2 else "1"
    weight = to_number(text, "," if "," in text and delimiter != "," else ".")
    if weight is None or not 0 <= weight < np.inf:
        raise InputError(f"the weight '{text}' is not a finite number, zero or more")
    return (min(nodes), max(nodes)), weight
