"""Opening a month: what a member may show the biller, and how the biller checks it.

An opening holds only what no earlier one did, and touches at least two days. In any sum or
difference of openings, nothing cancels the days of the latest, so none gives a single day.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date

from lemd.errors import VerificationError
from lemd.market.month import Month
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import ORDER
from lemd.records.billing import DayAmount, DayVersion, MonthOpening
from lemd.records.settlement import BalanceOpening
from lemd.records.transcript import Transcript

FEWEST_DAYS = 2

Amounts = Mapping[DayVersion, DayAmount]


def latest_versions(versions: Iterable[DayVersion]) -> dict[date, DayVersion]:
    return {version.day: version for version in sorted(versions)}


def covered(openings: Iterable[MonthOpening]) -> dict[date, DayVersion]:
    """The settlement of each day that these openings add up to."""
    return latest_versions(version for opening in openings for version in opening.added)


def next_opening(
    month: Month, amounts: Amounts, earlier: Sequence[MonthOpening], *, consent: bool = False
) -> MonthOpening | None:
    """What is still to be shown of a month that is over, if that is safe or has the `consent`.

    A day of an earlier month that was left over alone travels with this month's days.
    """
    shown, latest = covered(earlier), latest_versions(amounts)
    waiting = [Month.of(day) for day, version in latest.items() if not amounts[version].final]
    unshown = [
        version
        for day, version in latest.items()
        if Month.of(day) <= month and (day not in shown or version > shown[day])
    ]
    new = [version for version in unshown if version.day not in shown]
    # A month's revisions are shown together, once the last is there.
    revised = [
        version
        for version in unshown
        if version.day in shown and (consent or Month.of(version.day) not in waiting)
    ]
    if not consent:
        # Most revisions change nothing, so they hide no new day. And where just one day is still
        # provisional, its revision would be left over alone.
        if len(new) < FEWEST_DAYS or waiting.count(month) == 1:
            new = []
        if not new and len(revised) < FEWEST_DAYS:
            return None
    added, removed = sorted(new + revised), [shown[version.day] for version in revised]
    if not any(Month.of(version.day) == month for version in added):
        return None
    if not all(version in amounts for version in removed):
        return None
    signed = [(1, amounts[v].opening) for v in added] + [(-1, amounts[v].opening) for v in removed]
    total = BalanceOpening(
        sum(sign * part.units for sign, part in signed),
        sum(sign * part.blinding for sign, part in signed) % ORDER,
    )
    return MonthOpening(month, tuple(added), tuple(removed), total)


def check_opening(
    node: str,
    opening: MonthOpening,
    earlier: Sequence[MonthOpening],
    transcript_of: Callable[[DayVersion], Transcript | None],
) -> None:
    """Raise a VerificationError unless it opens the node's commitments, and no day twice."""

    def commitment(version: DayVersion) -> Commitment:
        transcript = transcript_of(version)
        if not transcript or not (entry := transcript.entry(node)):
            raise VerificationError(
                f"node {node}: its total names {version.day}, but no transcript here has it"
            )
        return Commitment.sum_of([entry.final])

    shown, days = covered(earlier), [version.day for version in opening.added]
    if (
        not days
        or len(set(days)) < len(days)
        or Month.of(max(days)) != opening.month
        or list(opening.removed) != [shown[day] for day in days if day in shown]
        or any(version <= shown[version.day] for version in opening.added if version.day in shown)
    ):
        raise VerificationError(
            f"node {node}: the days of its total of {opening.month} do not fit its earlier totals"
        )
    total = Commitment.to(0, 0)
    for version in opening.added:
        total += commitment(version)
    for version in opening.removed:
        total -= commitment(version)
    if total != Commitment.to(opening.total.units, opening.total.blinding):
        raise VerificationError(
            f"node {node}: its total of {opening.month} is not the one that the transcripts hold"
        )
