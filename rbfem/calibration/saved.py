"""A saved fit, as the market in which new contracts are priced."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rbfem.calibration.market import PARAMETERS, between_expiries
from rbfem.problem.arrays import Floats
from rbfem.problem.errors import InputError
from rbfem.problem.files import read_text
from rbfem.tables import OptionRows, Table
from rbfem.tables.columns import RANGES

FIT_FORMAT = 1
_MOST_BYTES = 1 << 26


@dataclass(frozen=True)
class SavedFit:
    columns: dict[str, Any]
    """The style, the five parameters and, if the file has them, the spot and one r and q."""
    date: str | None
    maturities: Floats
    curves: dict[str, Floats]
    """r and q at those maturities."""

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> SavedFit:
        if record.get("format", FIT_FORMAT) != FIT_FORMAT:
            raise InputError(f"it has format {record['format']}, and this rbfem reads {FIT_FORMAT}")
        names = [*PARAMETERS, *(name for name in ("spot", "r", "q") if name in record)]
        expiries, style = record.get("expiries", []), record.get("style", "american")
        if not isinstance(expiries, list) or style not in ("american", "european"):
            raise InputError("its expiries must be a list, and its style american or european")
        rows = sorted([_number(each, name) for name in ("maturity", "r", "q")] for each in expiries)
        if rows and rows[0][0] == 0:
            raise InputError("its maturities must be above 0")
        maturities, r, q = np.reshape(rows, (-1, 3)).T
        columns = {"style": style, **{name: _number(record, name) for name in names}}
        curves = {name: each for name, each in (("r", r), ("q", q)) if rows and name not in record}
        return cls(columns, str(record["date"]) if record.get("date") else None, maturities, curves)

    def carry(self, maturity: Floats) -> dict[str, Floats]:
        return {
            name: between_expiries(maturity, self.maturities, curve)
            for name, curve in self.curves.items()
        }

    def beside(self, table: Table | None, flags: Collection[str]) -> SavedFit:
        """The fit without the columns that a table or the flags have."""
        own = {*flags, *(name for name in (*RANGES, "style") if table and table.has(name))}
        if "sigma" in flags:
            raise InputError("a fit is of Heston's model, which has no --sigma")
        if clash := [name for name in PARAMETERS if name in own and name not in flags]:
            raise InputError(f"the table has its own {', '.join(clash)}, which the fit gives too")
        columns, curves = (
            {name: value for name, value in each.items() if name not in own}
            for each in (self.columns, self.curves)
        )
        return replace(self, columns=columns, curves=curves)

    def completed(self, options: OptionRows) -> OptionRows:
        """The options with the fit's carry. A column of volatilities only passes through."""
        values = {name: column for name, column in options.values.items() if name != "sigma"}
        return replace(options, values=values | self.carry(values["maturity"]))


def _number(record: object, name: str) -> float:
    value = record.get(name) if isinstance(record, Mapping) else None
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"it gives no number for {name}")
    if not (RANGES[name].low <= value <= RANGES[name].high and math.isfinite(value)):
        raise InputError(f"{name} = {value} must be {RANGES[name].words}")
    return float(value)


def load_fit(path: str | Path) -> SavedFit:
    text = read_text(path, _MOST_BYTES)
    try:
        record = json.loads(text)
        if not isinstance(record, dict):
            raise InputError("it is not a JSON object")
        return SavedFit.of(record)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a fit from `rbfem calibrate --json`: {error}") from None
