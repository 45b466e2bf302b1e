"""Telling a column of numbers that name rows from one that measures something."""

import re

import numpy as np

from spiketorch.data.tables.headings import Cells

_LEAST_IDS = 10  # fewer rows may count up by chance
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|row|unnamed: \d+)|.*[a-z]I[dD]")
_LIKE_ID_NAME = re.compile(
    r"(?i:id[ _.-].*|.*(id|no|nr|nbr|num|number|code|key|serial|ident\w*|ref|#)\.?)"
)


def is_identifier(cells: Cells, values: np.ndarray, has_header: bool) -> bool:
    """Whether it is so plainly one that it is left out."""
    known = values[~np.isnan(values)]
    if (known != known.round()).any():
        return False
    distinct = len(np.unique(known))
    counts_rows = distinct == len(values) == np.ptp(known) + 1 >= _LEAST_IDS
    is_index = has_header and cells.position == 1 and not cells.titled  # as pandas and R write
    is_named = is_index or _ID_NAME.fullmatch(cells.name)
    return bool(counts_rows or (is_named and 2 * distinct > len(known)))


def may_be_identifier(cells: Cells, values: np.ndarray) -> bool:
    """Whether it deserves a warning. A measurement can look like this too, so it is kept."""
    known = values[~np.isnan(values)]
    rows, distinct = len(known), len(np.unique(known))
    if rows < _LEAST_IDS or known.min() < 0 or (known != known.round()).any():
        return False
    if _ID_NAME.fullmatch(cells.name):  # such as a patient's, with several rows each
        return True
    if _LIKE_ID_NAME.fullmatch(cells.name) and 2 * distinct > rows:
        return True
    if distinct < 0.9 * rows:
        return False
    rises = np.diff(known)
    is_sorted = max((rises >= 0).mean(), (rises <= 0).mean()) >= 0.9
    leads = cells.position == 1 and np.median(known) >= 1000
    shortest, longest = (len(f"{value:.0f}") for value in (known.min(), known.max()))
    # Measurements that lay this close together would have repeated about ten times or more.
    never_repeats = rows**2 / 2 > 10 * np.ptp(known)
    is_unique = distinct == rows and (never_repeats or shortest == longest >= 5)
    return bool(is_sorted or leads or is_unique)
