"""The rows that the report shows of a term's tests within ROIs, and of an atlas's regions."""

import csv
import io

import numpy as np

from gfmr_cli.report.clusters import Row
from gfmr_cli.report.peaks import PeakTable
from gfmr_cli.results.names import roi_stat, table_name
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.tables.writing import unescape

_NAMES = "region", "hemisphere"  # the columns of text


def roi_rows(stored: StoredResults, maps: Maps, test: TermTest, peaks: PeakTable) -> list[Row]:
    """Return a row for each ROI. If any node has a p below 1, it has the node with the least."""
    rows = []
    for name, entry in (test.rois or {}).items():
        logp, peak = stored.added_map(maps.label, roi_stat(name)), None
        if logp is not None and maps.statistic is not None and logp.any():
            peak = peaks.row(int(np.argmax(np.abs(maps.statistic) * (logp == logp.max()))))
        rows.append({"name": name, "stat": roi_stat(name), "test": entry, "peak": peak})
    return rows


def region_rows(stored: StoredResults, label: str) -> list[Row]:
    """Return the stored table of regions, strongest first; or no rows if it is gone or damaged."""
    content = stored.read_file(table_name(label, False, "regions")) or b""
    try:
        rows: list[Row] = [
            {name: unescape(x) if name in _NAMES else float(x) for name, x in row.items()}
            for row in csv.DictReader(io.StringIO(content.decode()), delimiter="\t")
        ]
        return sorted(rows, key=lambda row: (row["p_fwe"], row["p"]))
    except (ValueError, KeyError, TypeError, csv.Error):
        return []
