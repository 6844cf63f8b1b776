"""rbfem calibrate"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from rbfem.cli.console import is_first_rank, progress_display, say
from rbfem.cli.parameters import Number, check_outputs


def _assignments(context: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> Any:
    """NAME=VALUE for --fix, and NAME=LOW:HIGH for --limit."""
    found = {}
    for text in texts:
        name, equals, rest = text.partition("=")
        ends = rest.split(":")
        if not equals or "=" in rest or len(ends) != (1 if flag.name == "fix" else 2):
            raise click.BadParameter(f"write one {flag.metavar} a flag, not {text!r}")
        numbers = tuple(Number().convert(each, flag, context) for each in ends)
        if (name := name.strip().lower()) in found:
            raise click.BadParameter(f"{name} is given twice")
        found[name] = numbers if numbers[1:] else numbers[0]
    return found


@click.command()
@click.argument("quotes", nargs=-1, required=True)
@click.option("--spot", type=Number(), help="Price of the underlying.  [default: the file's]")
@click.option("--rate", "--r", "r", type=Number(), help="As 0.04 or 4%.  [default: inferred]")
@click.option("--dividend-yield", "--q", "q", type=Number(), help="[default: inferred]")
@click.option("--date", help="Date of the quotes.  [default: the file's]")
@click.option(
    "--type",
    type=click.Choice(["put", "call"], case_sensitive=False),
    help="For a table with no type; in others it picks one type.",
)
@click.option(
    "--style",
    type=click.Choice(["american", "european"], case_sensitive=False),
    help="[default: american, but for index options]",
)
@click.option("--min-days", type=Number(), help="Shortest maturity.  [default: 7]")
@click.option("--max-days", type=Number(), help="Longest maturity.  [default: 1095]")
@click.option("--min-moneyness", type=Number(), help="Lowest strike / spot.  [default: 0.5]")
@click.option("--max-moneyness", type=Number(), help="Highest strike / spot.  [default: 2]")
@click.option("--max-spread", type=Number(), help="Widest (ask − bid) / mid.  [default: 50%]")
@click.option(
    "--weights",
    type=click.Choice(["spread", "vega", "equal"], case_sensitive=False),
    help="[default: spread, or vega without bids and asks]",
)
@click.option(
    "--fix", metavar="NAME=VALUE", multiple=True, callback=_assignments, help="Hold a parameter."
)
@click.option(
    "--limit",
    "limits",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=_assignments,
    help="Confine a parameter.",
)
@click.option("--verify", is_flag=True, help="Reprice the fit with the truth solver.")
@click.option("--json", "as_json", is_flag=True, help="Print the fit as JSON, for price --params.")
@click.option(
    "--report", metavar="FILE.html", type=click.Path(path_type=Path), help="Write a page."
)
def calibrate(quotes: tuple[str, ...], as_json: bool, report: Path | None, **flags: Any) -> None:
    """Fit Heston's model to the American quotes in one or more files.

    It reads CBOE quote tables, yfinance files, thinkorswim exports, and any table with a strike,
    an expiry or maturity, and a price or a bid and an ask.
    """
    from rbfem.calibration import api

    check_outputs([report], *quotes)
    given = {name: value for name, value in flags.items() if value is not None}
    with progress_display() as progress:
        fit = api.calibrate(list(quotes), progress=progress, **given)
    if is_first_rank():
        click.echo(json.dumps(fit.to_dict(), indent=2) if as_json else fit)
    for warning in fit.warnings:
        say(f"warning: {warning}")
    if report and is_first_rank():
        fit.write_report(report)
