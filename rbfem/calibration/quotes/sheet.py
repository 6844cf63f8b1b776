"""A file or a frame as one row of text for each contract, whatever its layout."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rbfem.calibration.quotes.headings import Side, is_header, is_heading, sides
from rbfem.problem.errors import InputError
from rbfem.tables.cells import Texts, as_texts, plain, quote
from rbfem.tables.columns import in_percent
from rbfem.tables.grid import Row, open_grid

MAX_CONTRACTS = 200_000

# thinkorswim heads each expiry with its date, the days left, and what a contract delivers.
_BLOCK_TITLE = re.compile(r"(\d\d?[ -][a-z]{3}[ -]\d\d) +\(-?\d+\) +(.*)", re.IGNORECASE)
_STANDARD_DELIVERY = re.compile(r"100(?: [AP]M)?(?: \(\D+\d?\))*", re.IGNORECASE)


@dataclass
class Sheet:
    """Beside the fields of `headings`, a contract has a `place`, and may have a `fault`."""

    source: str
    contracts: list[dict[str, str]] = field(default_factory=list)
    titles: list[list[str]] = field(default_factory=list)
    """The rows above the first header."""
    headings: dict[str, str] = field(default_factory=dict)
    """Each field that the file has, as the file names it."""
    comma_separated: bool = True

    def __getitem__(self, name: str) -> Texts:
        return as_texts([contract.get(name, "") for contract in self.contracts])

    def has(self, name: str) -> bool:
        return name in self.headings

    def in_percent(self, name: str) -> bool:
        return in_percent(self.headings.get(name, ""))


def read_sheet(sources: Sequence[Any]) -> Sheet:
    """Each source is a path, or a mapping of columns such as a pandas frame."""
    names = [Path(each).name if isinstance(each, str | Path) else "a table" for each in sources]
    sheet = Sheet(", ".join(dict.fromkeys(names)))
    for number, (source, name) in enumerate(zip(sources, names, strict=True), start=1):
        if isinstance(source, str | Path):
            grid = open_grid(source, is_heading)
            sheet.comma_separated &= grid.delimiter in (",", None)
            _add(sheet, grid.rows, grid.source, f"{name}, line" if sources[1:] else "line")
        else:
            _add(
                sheet,
                _rows_of(source),
                "the table",
                f"table {number}, row" if sources[1:] else "row",
            )
    if not sheet.contracts:
        raise InputError(f"there are no quotes in {sheet.source or 'an empty list'}")
    return sheet


def _rows_of(table: Mapping[str, Any]) -> Iterable[Row]:
    if not hasattr(table, "keys"):
        raise InputError(f"quotes are a file's path or a table; got a {type(table).__name__}")
    names = [name for name in table.keys() if is_heading(str(name))] or list(table.keys())  # noqa: SIM118
    try:
        columns = np.broadcast_arrays(*(np.atleast_1d(table[name]) for name in names))
    except ValueError:
        raise InputError("the table's columns differ in length") from None
    if any(column.ndim > 1 for column in columns):
        raise InputError("each of the table's columns must be a flat list or one value")
    yield 0, list(map(str, names))
    yield from enumerate(map(list, zip(*map(as_texts, columns), strict=True)), start=1)


def _add(sheet: Sheet, rows: Iterable[Row], source: str, unit: str) -> None:
    layout: list[Side] = []
    block: dict[str, str] = {}
    width = 0
    for line, row in rows:
        cells = [plain(cell) for cell in row]
        if title := _BLOCK_TITLE.fullmatch(" ".join(cells).strip()):
            size = "100" if _STANDARD_DELIVERY.fullmatch(" ".join(title[2].split())) else title[2]
            block = {"expiry": title[1], "block": title[0], "size": size}
            sheet.headings |= {name: name for name in block}
        elif is_header(cells):
            layout, width = sides(cells), len(cells)
            sheet.headings |= {name: cells[at] for _, side in layout for name, at in side.items()}
        elif not layout:
            sheet.titles += [cells][: len(sheet.titles) < 100]
        elif not cells[0].startswith("# "):
            sheet.contracts += _contracts(
                cells, layout, width, {**block, "place": f"{unit} {line}"}
            )
            if len(sheet.contracts) > MAX_CONTRACTS:
                raise InputError(f"{source} has more than the limit of {MAX_CONTRACTS:,} quotes")
    if not layout:
        widest = max(sheet.titles, key=lambda row: sum(map(is_heading, row)), default=[])
        raise InputError(
            f"{source} has no header with a strike, and a price or a bid and an ask"
            + (f"; it has {', '.join(map(quote, widest[:20]))}" if widest else "")
        )


def _contracts(
    cells: list[str], layout: list[Side], width: int, shared: dict[str, str]
) -> list[dict[str, str]]:
    needed = 1 + max(at for _, side in layout for at in side.values())
    if any(cells[width:]) or (len(cells) < needed and sum(map(bool, cells)) < 3):
        return [{**shared, "fault": f"the row has {len(cells)} cells but the header has {width}"}]
    padded = defaultdict(str, enumerate(cells))
    return [
        {**shared, "type": kind, **{name: padded[at] for name, at in side.items() if padded[at]}}
        for kind, side in layout
    ]
