"""Series that are stacked in one table, each under its own header or above its own total."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from lemd.errors import InputError
from lemd.formats import stamps
from lemd.formats.table import Row, Table
from lemd.importers.exports import header, meaning, words
from lemd.importers.exports.header import HeadedTable
from lemd.importers.exports.meaning import Fact
from lemd.importers.exports.series import MAX_SERIES


@dataclass
class _Block:
    above: list[Row]
    rows: list[Row]
    foot: list[Row] = field(default_factory=list)


def find_frames(table: Table) -> list[HeadedTable]:
    anchor, first = header.first_data_row(table)
    blocks = _joined(_runs(table, anchor, first), anchor)
    if not blocks:
        raise header.no_times(table.label)
    if len(blocks) > MAX_SERIES:
        raise InputError(f"{table.label}: has more than the limit of {MAX_SERIES} series; split it")
    model = header.headed(table, blocks[0].above, blocks[0].rows, anchor)
    if len(blocks) == 1:
        return [model]
    frames = [model, *(_frame(model, blocks[0], block, anchor) for block in blocks[1:])]
    return _told_apart(frames, blocks)


def _runs(table: Table, anchor: int, first: int) -> list[_Block]:
    """Unbroken runs of rows of data, each with the other rows above and below it."""
    runs: list[_Block] = []
    between = list(table.rows[:first])
    for row in table.rows[first:]:
        if not header.is_data(row, anchor):
            summed = any(map(header.is_summary, row.cells)) and any(
                map(header.has_figure, row.cells)
            )
            totalled = runs and not between and summed
            (runs[-1].foot if totalled else between).append(row)
        elif between or not runs or runs[-1].foot or row.line > runs[-1].rows[-1].line + 1:
            runs.append(_Block(between, [row]))
            between = []
        else:
            runs[-1].rows.append(row)
    return runs


def _joined(runs: Sequence[_Block], anchor: int) -> list[_Block]:
    """A page break or a remark starts no new block; other names or the same times again do."""
    blocks: list[_Block] = []
    seen: dict[tuple[str, ...], tuple[str, ...]] = {}
    indexed = 0
    for run in runs:
        if blocks:
            block = blocks[-1]
            seen |= {_identity(row, anchor): row.cells for row in block.rows[indexed:]}
            indexed = len(block.rows)
            start = run.rows[:20]
            again = sum(_identity(row, anchor) in seen for row in start) > max(len(start) / 2, 4)
            known = {row.cells for row in block.above}
            news = [row for row in run.above if row.cells not in known]
            differs = again and any(
                seen.get(_identity(r, anchor), r.cells) != r.cells for r in run.rows
            )
            renamed = any(_is_header(row, run, anchor) or _is_about_series(row) for row in news)
            if not (differs or renamed or (again and (news or block.foot))):
                block.rows += run.rows
                block.foot = run.foot
                continue
        blocks.append(run)
        seen, indexed = {}, 0
    return blocks


def _identity(row: Row, anchor: int) -> tuple[str, ...]:
    """The row without its measurements."""
    return tuple(
        cell
        for column, cell in enumerate(row.cells)
        if cell and (column <= anchor or _is_label(cell) or not header.has_figure(cell))
    )


def _is_label(cell: str) -> bool:
    return len(cell) > 9 and cell.isdigit()


def _is_about_series(row: Row) -> bool:
    facts = header.facts_of(row)
    metered = words.says(r"^(meter|zahler\w*|compteur|serial)\b", row.cells[0])
    return (metered and len(row.cells[0]) < 30) or any(
        meaning.names_point(f[0]) or meaning.states_direction(f) for f in facts
    )


def _is_header(row: Row, block: _Block, anchor: int) -> bool:
    timely = f"{words.TIME}|{words.START}|{words.END}|{words.HOUR}|^(|day|tag|month|monat)$"
    if any(header.has_figure(cell) or stamps.has_date(cell) for cell in row.cells):
        return False
    return (
        len(row.cells) > 1
        and words.says(timely, row.cell(anchor))
        and len(row.cells) >= min(len(own.cells) for own in block.rows[:20])
    )


def _frame(model: HeadedTable, first: _Block, block: _Block, anchor: int) -> HeadedTable:
    """A later block, which takes from the first whatever it does not say itself."""
    corners = {row.cell(anchor) for row in first.above[model.title_rows :]}
    own_header = any(
        _is_header(row, block, anchor) or (row.cell(anchor) in corners and len(row.cells) > 1)
        for row in block.above
    )
    heading = [] if own_header else first.above[model.title_rows :]
    frame = header.headed(model.table, [*block.above, *heading], block.rows, anchor)
    if not own_header:
        frame = replace(frame, names=[*model.names, *frame.names[len(model.names) :]])
    unit_lines = "" if header.names_unit(frame.title) else model.title
    return replace(frame, title=f"{frame.title}\n{unit_lines}")


def _told_apart(frames: list[HeadedTable], blocks: Sequence[_Block]) -> list[HeadedTable]:
    """The frames with what tells each from the others: its title, its total or its number."""
    titles = [
        _texts(list(map(_undated, block.above[: frame.title_rows])))
        for frame, block in zip(frames, blocks, strict=True)
    ]
    feet = [_texts([Row(0, r.cells[:1]) for r in block.foot]) for block in blocks]
    # What stands above the first block may be the title of the whole file.
    titles[0] = titles[0][-max(map(len, titles[1:])) :] if any(titles[1:]) else []
    numbers = [[("", f"block {number}")] for number in range(1, len(frames) + 1)]
    nothing: list[list[Fact]] = [[] for _ in frames]
    for labels in (nothing, titles, feet, numbers):
        common = set.intersection(*map(set, labels))
        keys = [tuple(fact for fact in own if fact not in common) for own in labels]
        names = [(key, tuple(frame.names)) for key, frame in zip(keys, frames, strict=True)]
        months = len(set(names)) > 1 and labels is titles
        if labels is nothing and any(titles):
            continue
        if len(set(names)) == len(frames) or months:
            break
    return [replace(frame, keys=key) for frame, key in zip(frames, keys, strict=True)]


def _undated(row: Row) -> Row:
    """The same series may go on in the next block, under a later date."""

    def without(cell: str) -> str:
        for _, date in stamps.dates_in(cell):
            cell = cell.replace(date, "")
        return cell.strip(" -")

    return Row(row.line, tuple(filter(None, (without(cell[:200]) for cell in row.cells[:20]))))


def _texts(rows: Sequence[Row]) -> list[Fact]:
    return [
        fact
        for row in rows[-10:]
        for fact in header.facts_of(row) or [("", " ".join(row.cells)[:100])]
    ]
