"""From real daemons' days to invoices, against sums worked out from the meter files."""

import csv
import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
import sepaxml
from lxml import etree
from months import BILLER, HOSTILE_NAME, JUNE, MAY, MonthStreet, command, to_cent

from harness.daemons import until
from lemd.errors import InputError, VerificationError
from lemd.formats.market_file import format_market

pytestmark = pytest.mark.crowded


def digests(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def payments(path, schema):
    """Each payment's id and amount, from a file that libxml2 holds against its schema."""
    rules = etree.XMLSchema(file=str(Path(sepaxml.__file__).parent / f"schemas/{schema}.xsd"))
    tree = etree.parse(path)
    rules.assertValid(tree)
    amounts = [Decimal(found.text) for found in tree.iterfind(".//{*}InstdAmt")]
    assert Decimal(tree.findtext(".//{*}GrpHdr/{*}CtrlSum")) == sum(amounts)
    return dict(zip((e.text for e in tree.iterfind(".//{*}EndToEndId")), amounts, strict=True))


def forget_total(nodes, node):
    with closing(sqlite3.connect(nodes.state("0") / "billing.sqlite")) as book, book:
        book.execute("DELETE FROM items WHERE owner = ?", (node,))


def test_a_member_sees_its_month_and_its_steps(nodes, tmp_path):
    bill = json.loads(nodes.bill("3", "2025-05", "--json", "--csv", tmp_path / "s.csv").stdout)
    assert bill["total"] == pytest.approx(-nodes.owed("3", MAY), abs=1e-3)
    assert [day["day"] for day in bill["days"]] == list(map(str, MAY))
    assert (len(bill["missing_days"]), bill["final"]) == (29, False)
    # Its neighbours take what it feeds in, which saves both tariffs.
    assert bill["saving"] == pytest.approx(0.185 * nodes.kw["3"][:2].sum(), abs=1e-3)
    rows = table(tmp_path / "s.csv")
    assert [float(row["fed_in_kwh"]) for row in rows] == pytest.approx(nodes.kw["3"][:2].ravel())
    money = sum(float(row["amount"]) + float(row["day_amount"]) for row in rows)
    assert money == pytest.approx(bill["total"], abs=1e-6)
    assert f"You receive {to_cent(bill['total'])} EUR" in nodes.bill("3", "2025-05").stdout
    assert "no statement of April" in nodes.bill("3", "2025-04").stdout
    assert "write YYYY-MM" in str(nodes.bill("3", "2025-13").exception)


def test_the_biller_holds_the_month_and_no_day(nodes):
    with closing(sqlite3.connect(nodes.state("0") / "billing.sqlite")) as book:
        held = book.execute("SELECT owner, shelf FROM items ORDER BY owner").fetchall()
    assert held == [(node, "opening") for node in "123"]
    files = [nodes.root / "0.log", *nodes.state("0").glob("*.sqlite")]
    seen = b"".join(path.read_bytes() for path in files)
    for node in "123":
        for day in MAY:
            for secret in nodes.output(node, day, "statement.json")["opening"].values():
                assert str(secret).encode() not in seen


def test_two_months_with_a_revision_between_them(nodes, tmp_path):
    before, may, june = digests(nodes.state("0")), tmp_path / "may", tmp_path / "june"
    preview = nodes.invoiced("2025-05", "--preview", "--out", may)
    assert digests(nodes.state("0")) == before and not may.exists()
    issued = nodes.invoiced("2025-05", "--out", may)
    assert issued["invoices"] == preview["invoices"]
    assert (len(issued["missing_days"]), issued["missing_members"]) == (29, [])

    net = {node: to_cent(nodes.owed(node, MAY)) for node in "23"}
    net["1"] = to_cent(nodes.owed("1", MAY, nodes.first_kw))
    rates = {"1": 20, "2": 10, "3": 13}
    gross = {node: net[node] + to_cent(net[node] * rates[node] / 100) for node in net}
    books = table(may / "books-2025-05.csv")
    assert [(r["number"], r["kind"], Decimal(r["net"]), Decimal(r["gross"])) for r in books] == [
        ("ELM-2025-0001", "invoice", net["1"], gross["1"]),
        ("ELM-2025-0002", "invoice", net["2"], gross["2"]),
        ("ELM-2025-0003", "credit note", net["3"], gross["3"]),
    ]
    assert books[0]["name"] == "'" + HOSTILE_NAME
    assert "Zoë &lt;b&gt;&amp;" in (may / "ELM-2025-0001-1.html").read_text("utf-8")
    (debits,), (transfers,) = may.glob("sepa-debit*"), may.glob("sepa-transfer*")
    assert payments(debits, "pain.008.001.08") == {"ELM-2025-0001": gross["1"]}
    assert payments(transfers, "pain.001.001.09") == {"ELM-2025-0003": -gross["3"]}

    written = digests(may)
    nodes.meters()
    for day in MAY + JUNE:
        nodes.run(day, "final")
    (nodes.state("0") / "biller.toml").write_text(BILLER.replace("= 20", "= 25"), "utf-8")
    shutil.rmtree(may)
    assert "Revisions wait for the next month" in nodes.invoice("2025-05", "--out", may).stdout
    assert digests(may) == written

    found = nodes.invoiced("2025-06", "--out", june)["invoices"]
    assert [invoice["number"][-4:] for invoice in found] == ["0004", "0005", "0006"]
    assert all(invoice["final"] for invoice in found)
    own, change = to_cent(nodes.owed("1", JUNE)), to_cent(nodes.owed("1", MAY)) - net["1"]
    assert change < -5
    assert [(line["month"], to_cent(line["net"])) for line in found[0]["lines"]] == [
        ("2025-06", own),
        ("2025-05", change),
    ]
    # The correction bears May's rate of VAT.
    assert to_cent(found[0]["vat"]) == to_cent(own / 4) + to_cent(change / 5)
    assert json.loads(nodes.bill("1", "2025-05", "--json").stdout)["final"]


def test_a_missing_member_is_named_and_can_hand_its_total_over(nodes, tmp_path):
    forget_total(nodes, "2")
    out, total = tmp_path / "out", tmp_path / "total.json"
    assert "have sent no total: 2." in nodes.invoice("2025-05", "--out", out).stdout
    assert nodes.bill("2", "2025-05", "--hand-over", total).exit_code == 0

    honest = total.read_text()
    data = json.loads(honest)
    data["openings"][0]["total"]["final_balance"] = "-0.010000000"
    total.write_text(json.dumps(data))
    refused = nodes.invoice("2025-05", "--out", out, "--total", total).exception
    assert isinstance(refused, VerificationError) and "not the one that" in str(refused)
    total.write_text(honest[:50])
    assert isinstance(nodes.invoice("2025-05", "--preview", "--total", total).exception, InputError)

    total.write_text(honest)
    late = nodes.invoiced("2025-05", "--out", out, "--total", total)["invoices"][-1]
    assert (late["number"], late["node"], late["new"]) == ("ELM-2025-0003", "2", True)
    assert to_cent(late["net"]) == to_cent(nodes.owed("2", MAY))
    # Nobody is debited twice.
    assert len(list(out.glob("sepa-debit*"))) == 1


def test_a_run_that_cannot_finish_issues_nothing(nodes, tmp_path):
    (tmp_path / "ELM-2025-0002-2.html").write_text("mine")
    assert "move it away" in str(nodes.invoice("2025-05", "--out", tmp_path).exception)
    assert (tmp_path / "ELM-2025-0002-2.html").read_text() == "mine"
    assert all(invoice["new"] for invoice in nodes.invoiced("2025-05", "--preview")["invoices"])
    member = command("invoice", "--state", nodes.state("1"), "--month", "2025-05", "--preview")
    assert "node 0 is the biller" in str(member.exception)

    (nodes.state("0") / "biller.toml").unlink()
    plain = nodes.invoiced("2025-05", "--out", tmp_path / "plain")
    assert [invoice["vat"] for invoice in plain["invoices"]] == [0, 0, 0]


def test_a_biller_that_lost_its_totals_gets_them_again(nodes):
    (nodes.state("0") / "billing.sqlite").unlink()
    nodes.meters()
    nodes.run(JUNE[0], "settled")
    assert len(nodes.invoiced("2025-05", "--preview")["invoices"]) == 3
    assert nodes.invoiced("2025-06", "--preview")["missing_members"] == ["1", "2", "3"]


def test_by_the_clock_with_days_that_never_cleared_and_a_member_who_left(tmp_path):
    deadlines = {"clearing": "02:00", "settlement": "01:00", "retry_seconds": 3600}
    with MonthStreet(tmp_path, deadlines, {"final_after_days": 1}, homes=4) as nodes:
        nodes.meters()
        nodes.warm_up()

        def run(clock, done):
            for node in nodes.ids:
                nodes.start(node, "--metrics", "off", clock=clock)
            until(done, 90)
            for node in nodes.ids:
                nodes.kill(node)

        eve = MAY[0].replace(day=29)
        run(nodes.clock(eve), lambda: {nodes.status(n, MAY[0]) for n in nodes.ids} == {"cleared"})
        rest = tuple(node for node in nodes.market.nodes if node.id != "2")
        (nodes.folder / "market.toml").write_text(format_market(replace(nodes.market, nodes=rest)))

        def invoices():
            found = nodes.invoiced("2025-05", "--preview").get("invoices", [])
            return len(found) == 4 and all(invoice["final"] for invoice in found) and found

        run(nodes.clock(JUNE[1], speed=60), invoices)
        net = {invoice["node"]: to_cent(invoice["net"]) for invoice in invoices()}
        assert net["2"] == to_cent(nodes.owed("2", MAY[:1]))
        assert net["1"] == to_cent(nodes.owed("1", MAY))
        assert "unexpected error" not in "".join(map(nodes.log, nodes.ids))
