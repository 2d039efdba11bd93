"""Recognising a column of dates, and advising how to fit it as a time."""

import re
from collections.abc import Sequence

import numpy as np

from gfmr_cli.design.dates.parsing import is_date, is_month, to_days
from gfmr_cli.design.names import quote
from gfmr_cli.errors import InputError

SAMPLED_CELLS = 200  # the most that are read to recognise a column
LEAST_FRACTION = 0.7  # of a column's cells must be dates. Others may be typos or codes for missing.


def are_dates(cells: Sequence[str]) -> bool:
    """Return whether most of these cells are dates, and could hardly be so by chance."""
    sample = cells[:: 1 + len(cells) // SAMPLED_CELLS]
    dates = list(filter(is_date, sample))
    distinct = sorted(set(dates))
    if len(dates) < LEAST_FRACTION * len(sample) or len(distinct) < 2:
        return False
    if all(re.fullmatch(r"\d{6}", x) for x in distinct):
        # IDs of six digits can pass for dates, but they count up, or they begin alike.
        counts_up = np.mean(np.diff(list(map(int, distinct))) == 1) > 0.5
        are_months = all(map(is_month, distinct))
        is_spread = len({x[:4] for x in distinct}) > 1 and len({x[4:] for x in distinct}) >= 6
        return is_spread and (are_months or not counts_up)
    spans = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", x) for x in distinct)  # such as 2003-04
    return not all(span and int(span[2]) == int(span[1]) + 1 for span in spans)


def date_advice(name: str, cells: Sequence[str]) -> str:
    """Return a sentence on how to fit this column of dates as a time."""
    term = f"center(days({quote(name)}))"
    try:
        to_days(list(filter(is_date, set(cells))))
    except InputError:
        return (
            f"To fit the dates as a time in days, write them as 2019-12-31, and use {term} in the "
            "formula."
        )
    return f"To fit the dates as a time in days, use {term} in the formula."
