"""`lemd validate`: how often each limit really breaks under a simulated day's schedule."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lemd.analysis.ac_schedule import AcFlow, Extreme
    from lemd.analysis.validate import Check, Validation
    from lemd.market.public import MarketDay

MOST_ROWS = 60
_KINDS = {"voltage": "voltage", "line": "line", "power": "asset power", "energy": "battery energy"}
_VERDICTS = {"broken": "BROKEN", "waived": "waived", "kept": "kept"}


def register(app: typer.Typer) -> None:
    app.command()(validate)


def validate(
    day_dir: Annotated[
        Path, typer.Argument(metavar="DAY_DIR", help="A simulated day's folder, with result.json.")
    ],
    market: Annotated[
        Path | None,
        typer.Option(
            "--market", metavar="MARKET", help="Its market folder. Default: the built-in example."
        ),
    ] = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Days of errors to draw.")] = 10_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the draws.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print every limit, as JSON.")] = False,
) -> None:
    """Report how often each limit really breaks under a simulated day's schedule.

    With pandapower installed, it also compares the schedule with an AC power flow. The exit
    status is 0 whenever the report was made, whatever it finds.
    """
    from lemd.analysis import validate as validation
    from lemd.analysis.ac_schedule import ac_flow
    from lemd.analysis.saved_day import read_saved_day
    from lemd.formats.folder import example_folder, read_case

    day = read_saved_day(day_dir, read_case(market or example_folder()))
    found = validation.validate(day, samples, seed)
    if as_json:
        print(json.dumps(_data(day.public, found, ac_flow(day)), indent=1))
        return
    print("\n".join(_promise(day.public, found)), flush=True)
    print("\n".join(_physics(day.public, ac_flow(day))))


def _data(public: MarketDay, found: Validation, ac: AcFlow | None) -> dict[str, Any]:
    from lemd.formats.schema import FORMAT

    return {
        "format": FORMAT,
        "market": public.market.name,
        "day": public.day.date.isoformat(),
        "chance": public.method.chance,
        "steps": public.day.stamps,
        "samples": found.samples,
        "seed": found.seed,
        "tests": found.tests,
        "kept": found.kept,
        "limits": [asdict(check) for check in found.checks],
        "ac": asdict(ac) if ac else None,
    }


def _percent(rate: float | None) -> str:
    return "" if rate is None else f"{100 * rate:.2f} %"


def _table(rows: Sequence[Sequence[str]], words: int) -> Iterator[str]:
    """Aligned columns: the first `words` to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(c.ljust(w) if k < words else c.rjust(w) for k, (c, w) in cells).rstrip()


def _severity(check: Check) -> tuple[int, float]:
    return list(_VERDICTS).index(check.verdict), -check.rate / check.epsilon


def _promise(public: MarketDay, found: Validation) -> Iterator[str]:
    from lemd.formats.text import printable

    yield (
        f"{printable(public.market.name)}, {public.day.date}, cleared with --chance "
        f"{public.method.chance}: {found.samples:,} days of forecast errors\n"
    )
    checks = sorted(found.checks, key=_severity)
    rows = [["Kind", "Limits", "Epsilon", "Allowed", "Worst", "Verdict"]]
    for kind, title in _KINDS.items():
        if same := [check for check in checks if check.kind == kind]:
            rates = (same[0].epsilon, same[0].allowed, max(check.rate for check in same))
            rows.append([title, str(len(same)), *map(_percent, rates), _VERDICTS[same[0].verdict]])
    yield from _table(rows, 1)
    seen = [check for check in checks if check.rate]
    if seen:
        rows = [["Limit", "Side", "Epsilon", "Worst", "At", "Circle", "Steps over", "Verdict"]]
        rows += [
            [
                printable(check.limit),
                check.side,
                _percent(check.epsilon),
                _percent(check.rate),
                f"{public.day.times[check.step]:%H:%M}",
                _percent(check.circle_rate),
                str(check.steps_over),
                _VERDICTS[check.verdict],
            ]
            for check in seen[:MOST_ROWS]
        ]
        yield ""
        yield from _table(rows, 2)
    if len(seen) > MOST_ROWS:
        yield f"... and {len(seen) - MOST_ROWS} more, which --json lists."
    yield f"\n{len(checks) - len(seen)} of the {len(checks)} limits never broke."
    yield "Each side of a limit counts as one. Worst is its rate in its worst step."
    yield "A line's rate is against the market's dodecagon, and Circle against its true rating."
    yield f"Allowed is epsilon plus sampling error, for {found.tests:,} tests at once.\n"
    yield from _verdict(public, found)


def _verdict(public: MarketDay, found: Validation) -> Iterator[str]:
    broken = [check for check in found.checks if check.verdict == "broken"]
    waived = sum(check.verdict == "waived" for check in found.checks)
    if broken:
        yield f"The promise is NOT kept: {len(broken)} of the limits broke more often than allowed."
        if public.method.chance != "full":
            yield "Simulate with --chance full to keep a margin for errors on every limit."
    else:
        kept = "kept where it was made: every other" if waived else "kept: every"
        yield f"The promise is {kept} limit holds its epsilon within sampling error."
    if waived:
        yield (
            f"{waived} of the limits broke where the market had waived them: bought off at the "
            "value of lost load, or a battery that starts the day outside its band."
        )
    if any(check.allowed > 3 * check.epsilon for check in found.checks):
        yield "With so few draws, only a gross excess shows; raise --samples."


def _physics(public: MarketDay, ac: AcFlow | None) -> Iterator[str]:
    from lemd.formats.text import printable

    if ac is None:
        yield '\nFor an AC power flow too, run `pip install ".[pandapower]"` in lemd\'s checkout.'
        return

    def row(title: str, found: Extreme | None, form: str) -> Iterator[str]:
        if found:
            when = f"{printable(found.where)}, {public.day.times[found.step]:%H:%M}"
            yield f"  {title:<30}{form.format(found.value)} ({when})"

    yield "\nThe schedule in an AC power flow (pandapower), without forecast errors:"
    if ac.failed_steps:
        yield f"  It found no solution for {public.day.describe(ac.failed_steps)}, left out here."
    yield from row("LinDistFlow's voltage error", ac.voltage_error_pu, "{:+.6f} pu at most")
    yield from row("LinDistFlow's loading error", ac.loading_error_percent, "{:+.2f} % of rating")
    yield from row("Lowest voltage", ac.lowest_voltage_pu, "{:.4f} pu")
    yield from row("Highest voltage", ac.highest_voltage_pu, "{:.4f} pu")
    yield from row("Highest loading", ac.highest_loading_percent, "{:.1f} %")
    share = f" ({_percent(ac.losses_kwh / ac.demand_kwh)} of demand)" if ac.demand_kwh > 0 else ""
    yield f"  {'Losses':<30}{ac.losses_kwh:.3f} kWh{share}"
