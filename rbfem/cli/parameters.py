"""Checks of flags that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rbfem.problem.errors import InputError


class Number(click.ParamType):
    """A number spelt as in a table's cell: 0.045, 4.5% or $1,250.00."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        from rbfem.tables.cells import CellError
        from rbfem.tables.numbers import parse_number

        if isinstance(value, float):
            return value
        try:
            return parse_number(str(value), "." if "." in str(value) else None)
        except CellError as error:
            self.fail(f"{value!r} {error}", param, ctx)


def protect_inputs(output: Path | None, *inputs: str | Path | None) -> None:
    """Refuse to write over a file that is being read: its titles, notes or sheets would be lost."""
    for each in inputs:
        if output and each and output.is_file() and Path(each).exists() and output.samefile(each):
            raise InputError(f"{output} is an input of this command: write to another file")
