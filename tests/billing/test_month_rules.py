"""What a month's openings can show, how its cents add up, and the biller's file."""

import random
import re
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from months import BILLER, to_cent
from report_days import paper_case

from lemd.analysis.invoicing import InvoiceTerms, draft
from lemd.errors import InputError
from lemd.formats.biller_file import read_biller
from lemd.market.month import Month, apportion, cents
from lemd.protocol.month import covered, next_opening
from lemd.records.billing import DayAmount, DayVersion, MonthOpening
from lemd.records.money import money_text
from lemd.records.settlement import BalanceOpening
from lemd.report.invoice import invoice_page

UNITS = int(1 / Decimal(money_text(1)))
MAY, JUNE = Month(2025, 5), Month(2025, 6)


@pytest.fixture
def biller(tmp_path):
    def read(text=BILLER):
        (tmp_path / "biller.toml").write_text(text, "utf-8")
        return read_biller(tmp_path / "biller.toml")

    return read


@pytest.mark.parametrize("seed", range(40))
def test_no_sum_of_openings_gives_a_day_whatever_the_order_of_settling(seed):
    """The member tries to open after every event, which is far more often than a daemon does."""
    rng = random.Random(seed)
    days = [date(2025, 5, 28) + timedelta(days=n) for n in range(rng.randint(2, 9))]
    events, amounts, openings = rng.sample(2 * days, 2 * len(days)), {}, []
    for day in events:
        version = DayVersion(day, int(DayVersion(day, 0) in amounts))
        opening = BalanceOpening(rng.randint(-(10**9), 10**9), rng.getrandbits(200))
        amounts[version] = DayAmount(opening, final=bool(version.revision))
        for month in (MAY, JUNE):
            openings += filter(None, [next_opening(month, amounts, openings)])
    shown = covered(openings).values()
    assert sum(o.total.units for o in openings) == sum(amounts[v].opening.units for v in shown)

    def rank(versions):
        rows = [[(v in o.added) - (v in o.removed) for v in versions] for o in openings]
        return np.linalg.matrix_rank(np.array(rows)) if openings else 0

    # If leaving out a day's columns lost a dimension, some sum would hold that day alone.
    for day in days:
        assert rank([v for v in amounts if v.day != day]) == rank(list(amounts))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(-500, 500), min_size=1, max_size=31))
def test_rounded_parts_add_up_and_none_is_a_cent_off(amounts):
    parts = apportion(amounts, cents(sum(amounts)))
    assert sum(parts) == cents(sum(amounts))
    assert np.abs(np.array(parts) - 100 * np.array(amounts)).max() < 1 + 1e-6


@pytest.mark.parametrize(
    ("first", "change"), [("-10.004", "-0.004"), ("-0.005", "0.001"), ("2.345", "-7.5")]
)
def test_an_invoice_and_its_correction_give_the_rounded_final_total(biller, first, change):
    def opening(money, revision):
        added, removed = (
            tuple(DayVersion(day, n) for day in MAY.days if n >= 0)
            for n in (revision, revision - 1)
        )
        return MonthOpening(MAY, added, removed, BalanceOpening(int(Decimal(money) * UNITS), 0))

    market, file = paper_case({}).market, biller()
    terms = InvoiceTerms(market, MAY, date(2025, 12, 31), file)
    issued = [draft(terms, "1", {0: opening(first, 0)}, [], [], final=False)]
    terms = InvoiceTerms(market, JUNE, date(2026, 1, 2), file)
    issued.append(draft(terms, "1", {1: opening(change, 1)}, issued, [], final=True))
    assert issued[0].net_cents == -100 * to_cent(first)
    assert sum(i.net_cents for i in issued) == -100 * to_cent(Decimal(first) + Decimal(change))
    assert [invoice.number for invoice in issued] == ["ELM-2025-0001", "ELM-2026-0001"]
    assert "billed as ELM-2025-0001" in issued[1].lines[0].text


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0130 00", "0130 01", "members.1.iban.*typing error"),
        ("ZZZ099", "ZZZ199", "biller.creditor_id"),
        ("vat_percent = 20", "vat_percent = 0.2", "write 20 for 20 %"),
        ("vat_percent = 20", "", "biller.vat_percent is missing"),
        ("mandate_date = 2025-01-15", "", "mandate needs iban and mandate_date"),
        ('creditor_id = "DE98ZZZ09999999999"', "", "direct debits need it"),
        ("[members.2]", "[member.2]", "member is not a known key"),
        ('"ELM-"', '"../"', "biller.number_prefix"),
    ],
)
def test_a_fault_in_the_billers_file_is_named(biller, old, new, words):
    with pytest.raises(InputError, match=words):
        biller(BILLER.replace(old, new))


def test_the_manuals_file_is_read(biller):
    manual = (Path(__file__).parents[2] / "docs/billing.md").read_text("utf-8")
    file = biller(re.search(r"```toml\n(.*?)```", manual, re.S)[1])
    assert file.members["anna"].iban == "DE89370400440532013000"


@pytest.mark.parametrize(
    ("node", "money", "currency", "payment", "vat_cents", "words"),
    [
        ("1", -10, "EUR", "direct debit", 200, "under the mandate ELM-1"),
        ("1", -10, "CHF", "manual", 200, "Please pay by 2025-06-16 to AT61"),
        ("1", 10, "EUR", "transfer", 0, "We will pay you on 2025-06-16, to DE89"),
        ("2", 10, "EUR", "manual", 0, "We will pay you on 2025-06-16."),
        ("2", 0, "EUR", "none", 0, "nothing to pay"),
        ("3", 10, "EUR", "transfer", 0, "Reverse charge"),
    ],
)
def test_an_invoice_says_how_it_is_paid(biller, node, money, currency, payment, vat_cents, words):
    file = biller(
        BILLER.replace("credit_vat_percent = 13", 'reverse_charge = true\nvat_id = "NL1"')
    )
    terms = InvoiceTerms(paper_case({}, currency=currency).market, MAY, date(2025, 6, 2), file)
    days = tuple(DayVersion(day, 0) for day in MAY.days)
    opening = MonthOpening(MAY, days, (), BalanceOpening(money * UNITS, 0))
    invoice = draft(terms, node, {0: opening}, [], [], final=True)
    assert (invoice.payment, invoice.vat_cents) == (payment, vat_cents)
    assert words in invoice_page(invoice)
