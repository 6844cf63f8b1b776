"""Writes the synthetic quote files in demos/quotes, one in each layout that rbfem reads.

The company XYZ does not exist. Its prices come from the truth engine in the market below, and
each bid and ask lies a random few cents around its price. Like real downloads, the files were
"saved" after the close with an after-hours spot, and hold a few quotes that must be dropped.

    ./run python demos/make_quotes.py
"""

import csv
import datetime
import itertools
from pathlib import Path

import numpy as np

import rbfem

HESTON = {"v0": 0.06, "kappa": 3.0, "theta": 0.09, "xi": 0.9, "rho": -0.6}
SPOT, AFTER_HOURS, RATE, YIELD = 100.0, 100.45, 0.045, 0.012
TRADED = datetime.date(2025, 3, 14)
EXPIRIES = [TRADED + datetime.timedelta(days) for days in (14, 35, 98, 189, 371, 672)]
STRIKES = [70, 80, 85, 90, 95, 97.5, 100, 102.5, 105, 110, 115, 120, 130]


def symbol(expiry, kind, strike, root="XYZ"):
    return f"{root}{expiry:%y%m%d}{kind[0].upper()}{round(strike * 1000):08d}"


def quotes():
    """{(expiry, strike): {type: (bid, ask)}}"""
    keys = list(itertools.product(EXPIRIES, STRIKES, ["call", "put"]))
    table = dict(zip(["expiry", "strike", "type"], zip(*keys, strict=True), strict=True))
    table |= {"style": "american", "spot": SPOT, "r": RATE, "q": YIELD, **HESTON}
    prices = rbfem.price(table, date=TRADED, engine="truth")["price"]
    widths = (0.01 + 0.006 * prices) * np.random.default_rng(0).uniform(0.5, 1.5, (2, len(keys)))
    bids = np.maximum(np.floor(100 * (prices - widths[0])), 0) / 100
    asks = np.ceil(100 * (prices + widths[1])) / 100
    chain = {}
    for (expiry, strike, kind), bid, ask in zip(keys, bids, asks, strict=True):
        chain.setdefault((expiry, strike), {})[kind] = (bid, ask)
    chain[EXPIRIES[2], 90]["put"] = chain[EXPIRIES[2], 90]["put"][::-1]  # crossed
    chain[EXPIRIES[3], 120]["call"] = (0, 0)  # empty
    chain[EXPIRIES[1], 70]["call"] = (21.0, 21.4)  # below intrinsic value
    chain[EXPIRIES[4], 130]["put"] = (41.0, 41.6)  # stale
    return chain


def cboe(chain, *, old):
    side = ["Last Sale", "Net", "Bid", "Ask", "Vol" if old else "Volume", "IV", "Delta", "Gamma"]
    side += ["Open Int" if old else "Open Interest"]
    if old:
        yield ["XYZ (XYZ Corp.)", AFTER_HOURS, "+0.45"]
        yield ["Mar 16 2025 @ 10:55 ET", "Bid", 100.4, "Ask", 100.5, "Size", "2x1", "Vol", 1200300]
    else:
        yield []
        yield ["XYZ, Corp.", f"Last: {AFTER_HOURS}", "Change:  0.45"]
        yield ["Date: March 16, 2025 at 10:35 PM EDT", "Bid: 100.4", "Ask: 100.5", "Size: 2*3"]
    yield ["Expiration Date", "Calls", *side, "Strike", "Puts", *side]
    adjusted = ((EXPIRIES[3], 100), {"call": (31.0, 33.0), "put": (0.4, 0.9)})
    for root, ((expiry, strike), both) in [
        *(("XYZ", each) for each in chain.items()),
        ("XYZ1", adjusted),
    ]:
        call, put = (
            [symbol(expiry, kind, strike, root), 0, 0, *both[kind], 0, 0, 0, 0, 0]
            for kind in ("call", "put")
        )
        yield [
            f"{expiry:%m/%d/%Y}" if old else f"{expiry:%a %b %d %Y}",
            *call,
            f"{strike:.2f}",
            *put,
        ]


def thinkorswim(chain):
    yield ["\ufeffStock quote and option quote for XYZ on 3/17/25 00:30:11"]
    yield from ([], ["UNDERLYING"], ["LAST", "LX", "Net Chng", "BID", "BX", "ASK", "AX", "Volume"])
    yield [AFTER_HOURS, "P", "+.45", 100.4, " ", 100.5, " ", "1,200,300"]
    side = ["BID", "BX", "ASK", "AX"]
    expired = {(TRADED, 100): {"call": (0.01, 0.05), "put": (0.01, 0.05)}}
    for expiry, rows in itertools.groupby((expired | chain).items(), lambda row: row[0][0]):
        name = f"{expiry.day} {expiry:%b %y}".upper()
        yield from ([], [f"{name}  ({(expiry - TRADED).days})  100"])
        yield ["", "", "Delta", *side, "Exp", "Strike", *side, "Delta", "", ""]
        for (_, strike), both in rows:
            call, put = (
                [cell for price in both[kind] for cell in (f"{price:.2f}".removeprefix("0"), "N")]
                for kind in ("call", "put")
            )
            yield ["", "", "<empty>", *call, name, strike, *put, "<empty>", "", ""]


def yfinance(chain):
    yield [
        "contractSymbol",
        "lastTradeDate",
        "strike",
        "lastPrice",
        "bid",
        "ask",
        "contractSize",
        "currency",
    ]
    for kind, ((expiry, strike), both) in itertools.product(["call", "put"], chain.items()):
        traded = f"{TRADED} 15:02:00+00:00"
        yield [symbol(expiry, kind, strike), traded, strike, 9.99, *both[kind], "REGULAR", "USD"]


def plain(chain):
    yield ["type", "expiry", "strike", "bid", "ask", "spot", "date"]
    for ((expiry, strike), both), kind in itertools.product(chain.items(), ["call", "put"]):
        yield [kind, expiry, strike, *both[kind], SPOT, TRADED]


if __name__ == "__main__":
    chain = quotes()
    files = {
        "cboe.csv": cboe(chain, old=False),
        "cboe_old.dat": cboe(chain, old=True),
        "thinkorswim.csv": thinkorswim(chain),
        "yfinance.csv": yfinance(chain),
        "plain.csv": plain(chain),
    }
    for name, rows in files.items():
        with (Path(__file__).with_name("quotes") / name).open("w", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
