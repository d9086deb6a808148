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
    from lemd.analysis.replay import Replay
    from lemd.analysis.validate import Check, Validation
    from lemd.market.public import MarketDay

MOST_ROWS = 60
_KINDS = {
    "voltage": "voltage",
    "line": "line current",
    "power": "asset power",
    "energy": "stored energy",
    "temperature": "temperature",
    "connection": "connection",
}
_DIGITS = {"pu": 4, "A": 1}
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
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Days of errors to draw (10,000).")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the draws.")] = 0,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Real readings, as ID.csv, in place of drawn errors."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every limit, as JSON.")] = False,
) -> None:
    """Report how often each limit really breaks under a simulated day's schedule.

    Voltages and currents come from an AC power flow. The exit status is 0 whenever the report was
    made, whatever it finds.
    """
    from lemd.analysis import validate as validation
    from lemd.analysis.ac_schedule import ac_flow
    from lemd.analysis.replay import real_errors
    from lemd.analysis.saved_day import read_saved_day
    from lemd.cli.simulate import replay_readings
    from lemd.errors import InputError
    from lemd.formats.folder import example_folder, read_case

    if replay is not None and samples is not None:
        raise InputError("--samples: with --replay, the real days are the samples; leave it out")
    case = read_case(market or example_folder())
    day, real = read_saved_day(day_dir, case), None
    if replay is not None:
        real = real_errors(case, replay_readings(replay, case.market), day.public.day.steps)
    found = validation.validate(day, 10_000 if samples is None else samples, seed, real)
    if as_json:
        print(json.dumps(_data(day.public, found, ac_flow(day), real), indent=1))
        return
    print("\n".join([*_promise(day.public, found, real), *_physics(day.public, ac_flow(day))]))


def _data(public: MarketDay, found: Validation, ac: AcFlow, real: Replay | None) -> dict[str, Any]:
    from lemd.formats.schema import FORMAT

    replayed = real and {
        "days": [day.isoformat() for day in real.days],
        "left_out": [day.isoformat() for day in real.left_out],
        "nodes": list(real.errors_kw),
    }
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
        "grid_breaks": found.grid_breaks,
        "replay": replayed,
        "limits": [asdict(check) for check in found.checks],
        "ac": asdict(ac),
    }


def _percent(rate: float) -> str:
    return f"{100 * rate:.2f} %"


def _amount(value: float | None, unit: str) -> str:
    return "" if value is None else f"{value:z.{_DIGITS.get(unit, 2)}f} {unit}"


def _table(rows: Sequence[Sequence[str]], words: int) -> Iterator[str]:
    """Aligned columns: the first `words` to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(c.ljust(w) if k < words else c.rjust(w) for k, (c, w) in cells).rstrip()


def _severity(check: Check) -> tuple[int, float]:
    return list(_VERDICTS).index(check.verdict), -check.rate / check.epsilon


def _promise(public: MarketDay, found: Validation, real: Replay | None) -> Iterator[str]:
    from lemd.formats.text import printable

    yield (
        f"{printable(public.market.name)}, {public.day.date}, cleared with --chance "
        f"{public.method.chance}: {found.samples:,} day{'s' * (found.samples > 1)} of "
        f"{'real' if real else 'drawn'} forecast errors, in an AC power flow\n"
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
        rows = [
            [
                "Limit",
                "Side",
                "Epsilon",
                "Worst",
                "At",
                "Scheduled",
                "Bound",
                "Steps over",
                "Verdict",
            ]
        ]
        rows += [
            [
                printable(check.limit),
                check.side,
                _percent(check.epsilon),
                _percent(check.rate),
                f"{public.day.times[check.step]:%H:%M}",
                _amount(check.scheduled, check.unit),
                _amount(check.bound, check.unit),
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
    yield "Scheduled is its value in that step without forecast errors."
    yield f"Allowed is epsilon plus sampling error, for {found.tests:,} tests at once.\n"
    if real:
        yield from _replayed(public, found, real)
    yield from _verdict(public, found, real is not None)


def _replayed(public: MarketDay, found: Validation, real: Replay) -> Iterator[str]:
    broken, steps = sum(found.grid_breaks), found.samples * public.day.steps
    yield f"The errors are those of {real.days[0]} to {real.days[-1]}."
    if drawn := len(public.market.nodes) - 1 - len(real.errors_kw):
        yield f"{drawn} of the nodes have no file of readings, so their errors are drawn."
    if real.left_out:
        yield (
            f"Left out for a gap or a change of the clocks: {len(real.left_out)} of the days, "
            f"first {real.left_out[0]}."
        )
    yield f"A voltage or a current broke its limit in {broken:,} of the {steps:,} steps.\n"


def _verdict(public: MarketDay, found: Validation, replayed: bool) -> Iterator[str]:
    broken = [check for check in found.checks if check.verdict == "broken"]
    waived = sum(check.verdict == "waived" for check in found.checks)
    if broken:
        yield f"The promise is NOT kept: {len(broken)} of the limits broke more often than allowed."
        if public.method.chance != "full":
            yield "Simulate with --chance full to keep a margin for errors on every limit."
        if public.market.grid.model != "ac-safe" and any(c.unit in _DIGITS for c in broken):
            yield 'To allow for losses and currents, set model = "ac-safe" in the table [grid].'
    else:
        kept = "kept where it was made: every other" if waived else "kept: every"
        yield f"The promise is {kept} limit holds its epsilon within sampling error."
    if waived:
        yield (
            f"{waived} of the limits broke where the market had waived them: bought off at the "
            "value of lost load, an asset that starts outside its band, or a need left unserved."
        )
    if any(check.allowed > 3 * check.epsilon for check in found.checks):
        cure = "replay more days" if replayed else "raise --samples"
        yield f"With so few samples, only a gross excess shows; {cure}."


def _physics(public: MarketDay, ac: AcFlow) -> Iterator[str]:
    from lemd.formats.text import printable

    def row(title: str, found: Extreme | None, form: str) -> Iterator[str]:
        if found:
            when = f"{printable(found.where)}, {public.day.times[found.step]:%H:%M}"
            yield f"  {title:<30}{form.format(found.value)} ({when})"

    yield "\nThe schedule in an AC power flow, without forecast errors:"
    if ac.failed_steps:
        yield f"  It found no solution for {public.day.describe(ac.failed_steps)}, left out here."
    yield from row("LinDistFlow's voltage error", ac.voltage_error_pu, "{:+.6f} pu at most")
    yield from row("LinDistFlow's loading error", ac.loading_error_percent, "{:+.2f} % of rating")
    yield from row("Lowest voltage", ac.lowest_voltage_pu, "{:.4f} pu")
    yield from row("Highest voltage", ac.highest_voltage_pu, "{:.4f} pu")
    yield from row("Highest loading", ac.highest_loading_percent, "{:.1f} %")
    yield from row("Its current", ac.busiest_current_a, "{:.1f} A")
    share = f" ({_percent(ac.losses_kwh / ac.demand_kwh)} of demand)" if ac.demand_kwh > 0 else ""
    yield f"  {'Losses':<30}{ac.losses_kwh:.3f} kWh{share}"
