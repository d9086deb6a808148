"""Real daemons at the turn of a month, with bills that are worked out apart from lemd."""

import json
import os
import time
from datetime import date, datetime, timedelta
from datetime import time as clock_time
from decimal import ROUND_HALF_UP, Decimal
from unittest.mock import patch

import numpy as np
from street import BUY_TARIFF, REAL, street
from typer.testing import CliRunner

from harness.daemons import Community
from lemd.cli.app import build

MAY = [date(2025, 5, 30), date(2025, 5, 31)]
JUNE = [date(2025, 6, 1), date(2025, 6, 2)]
HOSTILE_NAME = '=Zoë <b>& "Søn"'
BILLER = f"""
[biller]
name = "Elm Street Energy"
address = "Elm Street 1\\n1010 Vienna"
vat_id = "ATU12345678"
iban = "AT61 1904 3002 3457 3201"
creditor_id = "DE98ZZZ09999999999"
vat_percent = 20
number_prefix = "ELM-"

[members.1]
name = '{HOSTILE_NAME}'
iban = "DE89 3704 0044 0532 0130 00"
mandate = "ELM-1"
mandate_date = 2025-01-15

[members.2]
name = "Number 2"
vat_percent = 10

[members.3]
name = "Number 3"
iban = "NL91 ABNA 0417 1643 00"
bic = "ABNANL2A"
credit_vat_percent = 13
"""


def to_cent(money):
    return Decimal(str(money)).quantize(Decimal("0.01"), ROUND_HALF_UP)


def command(*words, clock="2025-07-05T12:00:00+02:00"):
    """A lemd command in this process. Its error is the result's `exception`."""
    with patch.dict(os.environ, LEMD_CLOCK=f"{clock},{time.time()},1"):
        return CliRunner().invoke(build(), list(map(str, words)))


class MonthStreet(Community):
    """Homes 1 and 2 draw, and 3 feeds in less than they do. So all pay the grid's buy price."""

    def __init__(self, root, deadlines=(), rules=(), homes=3, **tables):
        deadlines = {"join_seconds": 30, "silence_seconds": 10} | dict(deadlines)
        self.days = MAY + JUNE
        tables |= {"deadlines": deadlines, "settlement": REAL | dict(rules)}
        case = street(homes, days=4, step=60, start=MAY[0], **tables)
        seller = case.households["3"].forecast
        seller.columns["generation_kw"] = seller.columns["demand_kw"] + 0.3
        case.households["1"].forecast.columns["demand_kw"] += 1
        super().__init__(case, root)
        rng = np.random.default_rng(5)
        ranges = {"1": (-2, -1), "2": (-0.9, -0.1), "3": (0.2, 0.8), "4": (-2, -1)}
        self.kw = {node: rng.uniform(*ranges[node], (4, 24)).round(3) for node in self.ids[1:]}
        self.kw["0"] = -sum(self.kw.values())

    def meter(self, node, kw=None):
        kw = (self.kw[node] if kw is None else kw).ravel()
        first = datetime.combine(MAY[0], clock_time(), self.market.zone)
        rows = [f"{(first + timedelta(hours=n)).isoformat()},{x:.6f}" for n, x in enumerate(kw)]
        (self.folder / f"nodes/{node}.meter.csv").write_text(
            "\n".join(["time,injection_kw", *rows, ""])
        )

    def meters(self):
        for node in self.ids:
            self.meter(node)

    def owed(self, node, days, kw=None):
        """What a member pays for some days, before VAT."""
        rows = [self.days.index(day) for day in days]
        buy = self.case.prices.columns["spot"].reshape(-1, 24)[rows] + BUY_TARIFF
        return -float(np.sum(buy * (self.kw[node] if kw is None else kw)[rows])) / 1000

    def clock(self, day, hour=3, speed=1):
        start = datetime.combine(day, clock_time(hour), self.market.zone)
        return f"{start.isoformat()},{time.time()},{speed}"

    def invoice(self, month, *options, **clock):
        return command("invoice", "--state", self.state("0"), "--month", month, *options, **clock)

    def invoiced(self, month, *options):
        return json.loads(self.invoice(month, "--json", *options).stdout or "{}")

    def bill(self, node, month, *options):
        return command("bill", "--state", self.state(node), "--month", month, *options)
