"""The spot and the time of saving, from the lines above a quote table."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from rbfem.tables.cells import CellError
from rbfem.tables.columns import heading_key
from rbfem.tables.numbers import parse_number

_SPOT_LABELS = ("last", "lastprice", "spot", "spotprice", "underlyingprice", "stockprice")
_DATE_LABELS = ("date", "valuationdate", "quotedate", "asof")
# thinkorswim's first line, and the second line of CBOE's older files.
_STAMPS = re.compile(r"stock quote .* on (.+)|(.+ @ .+)", re.IGNORECASE)


def _labelled(titles: Sequence[Sequence[str]], labels: Sequence[str]) -> Iterator[str]:
    """What follows a label: after a colon, in the next cell, or in the cell below."""
    for row, below in itertools.zip_longest(titles, titles[1:], fillvalue=()):
        for at, cell in enumerate(row):
            label, _, rest = cell.partition(":")
            if heading_key(label) in labels:
                yield from filter(None, [rest.strip(), *row[at + 1 : at + 2], *below[at : at + 1]])


def title_spot(titles: Sequence[Sequence[str]], decimal: str | None) -> float | None:
    candidates = list(_labelled(titles, _SPOT_LABELS))
    # CBOE's older files give a name, the last price and its change, above the time.
    candidates += [
        row[1] for row, below in itertools.pairwise(titles) if row[1:] and "@" in below[0]
    ]
    for text in candidates:
        with suppress(CellError):
            return parse_number(text, decimal)
    return None


def title_stamp(titles: Sequence[Sequence[str]]) -> str | None:
    stamps = (_STAMPS.fullmatch(row[0]) for row in titles)
    found = [*_labelled(titles, _DATE_LABELS), *(each[1] or each[2] for each in stamps if each)]
    return found[0] if found else None
