"""The little of MATLAB that MATPOWER's cases use, worked out as data.

That is assignments of numbers and matrices, indexing, and arithmetic. There are no loops and no
calls beyond a few elementary functions, and any other statement is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import quoted
from lemd.market.timeline import Floats

MAX_DEPTH = 32
MAX_CELLS = 20_000_000

_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|\.\.\.[^\n]*\n?|[%#][^\n]*)"
    r"|(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)"
    r"""|(?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+")"""
    r"|(?P<sign>\.[*/^]|.)",
    re.S,
)
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan", "exp")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_ENDS = (";", ",", "\n", "")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool


def _tokens(text: str) -> Iterator[_Token]:
    kept, depth = [], 0
    for row in text.replace("−", "-").split("\n"):
        depth += row.strip() == "%{"
        kept.append("" if depth else row)
        depth -= bool(depth) and row.strip() == "%}"
    line, spaced = 1, False
    for match in _TOKEN.finditer("\n".join(kept)):
        if match.lastgroup != "space":
            yield _Token(str(match.lastgroup), match[0], line, spaced)
        spaced = match.lastgroup == "space"
        line += match[0].endswith("\n")
    while True:
        yield _Token("sign", "", line, False)


class Script:
    """A file's variables, and in `changed` those that code altered after their first assignment.

    `declarations` gives the names and values that idx_bus and its like return.
    """

    def __init__(self, text: str, label: str, declarations: Mapping[str, Mapping[str, int]]):
        self.variables = {name: np.array([[value]]) for name, value in _CONSTANTS.items()}
        self.outputs: list[str] = []
        self.changed: set[str] = set()
        self._label, self._declarations = label, declarations
        self._stream = _tokens(text)
        self._now, self._next = next(self._stream), next(self._stream)
        self._depth = self._cells = 0
        self._sizes: list[int] = []
        with np.errstate(all="ignore"):
            while self._now.text and self._now.text != "return":
                self._statement()

    def _error(self, problem: str = "") -> InputError:
        found = quoted(self._now.text) if self._now.text.strip() else "an early end"
        return InputError(
            f"{self._label}, line {self._now.line}: "
            + (problem or f"lemd runs no code, and cannot read {found} as data or plain arithmetic")
            + "; correct it, or load the case in MATPOWER and write it out with savecase"
        )

    def _take(self) -> _Token:
        token, self._now, self._next = self._now, self._next, next(self._stream)
        return token

    def _accept(self, text: str) -> bool:
        return self._now.text == text and bool(self._take())

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._error()

    def _spend(self, cells: float) -> None:
        self._cells += int(min(cells, 2 * MAX_CELLS))
        if self._cells > MAX_CELLS:
            raise self._error(f"computes more than the limit of {MAX_CELLS:,} numbers")

    def _statement(self) -> None:
        if self._now.text in (*_ENDS, "end", "endfunction"):
            self._take()
            return
        if not self.outputs and self._accept("function"):
            self.outputs = self._names() if self._now.text == "[" else [self._take().text]
            self._expect("=")
            while self._now.text not in ("\n", ";", ""):
                self._take()
        elif self._accept("define_constants"):
            for declared in self._declarations.values():
                self._declare(list(declared), declared)
        elif self._now.text == "[":
            names = self._names()
            self._expect("=")
            if len(names) > len(declared := self._declarations.get(self._now.text, {})):
                raise self._error()
            self._take()
            self._declare(names, declared)
            if self._accept("("):
                self._expect(")")
        elif self._now.kind == "name" and self._next.text == "=":
            name, _ = self._take().text, self._take()
            if name in self.variables:
                self.changed.add(name)
            self._assign(name)
        elif self._now.text in self.variables and self._next.text == "(":
            self.changed.add(name := self._take().text)
            target = self.variables[name]
            where = self._indices(target)
            self._expect("=")
            value = self._expression()
            if value.size != 1 and value.shape != (where[0].size, where[1].size):
                raise self._error("the two sides of = differ in size")
            target[where] = value
        else:
            raise self._error()
        if self._now.text not in _ENDS:
            raise self._error()

    def _names(self) -> list[str]:
        self._expect("[")
        names = []
        while self._now.kind == "name" or self._now.text == "~":
            names.append(self._take().text)
            self._accept(",")
        self._expect("]")
        return names

    def _declare(self, names: Sequence[str], declared: Mapping[str, int]) -> None:
        for name, value in zip(names, declared.values(), strict=False):
            self.variables[name] = np.array([[float(value)]])

    def _assign(self, name: str) -> None:
        """Set a variable. Text and lists of names carry nothing that a market needs."""
        if self._now.kind == "text":
            self._take()
        elif self._accept("{"):
            while self._now.kind in ("text", "number") or self._now.text in (";", ",", "\n"):
                self._take()
            self._expect("}")
        else:
            self.variables[name] = self._expression().copy()
            return
        self.variables.pop(name, None)

    def _indices(self, matrix: Floats) -> Any:
        """Rows and columns in parentheses, as NumPy's index."""
        picks = []
        for opening, size in zip("(,", matrix.shape, strict=True):
            self._expect(opening)
            self._sizes.append(size)
            pick = np.arange(1.0, size + 1) if self._accept(":") else self._expression().ravel()
            self._sizes.pop()
            if not ((pick >= 1) & (pick <= size) & (pick == np.round(pick))).all():
                raise self._error("an index lies outside its matrix")
            picks.append(pick.astype(int) - 1)
        self._expect(")")
        self._spend(len(picks[0]) * len(picks[1]))
        return np.ix_(*picks)

    def _expression(self, in_matrix: bool = False) -> Floats:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep")
        value = self._sum(in_matrix)
        if self._accept(":"):
            last = self._sum(in_matrix)
            if value.size != 1 or last.size != 1 or not np.isfinite(last - value).all():
                raise self._error("a range needs two numbers")
            self._spend(count := max(0, np.floor(last.item() - value.item()) + 1))
            value = value.item() + np.arange(count)[None]
        self._depth -= 1
        return value

    def _sum(self, in_matrix: bool) -> Floats:
        value = self._product(in_matrix)
        # In a matrix, [1 -2] has two entries and [1 - 2] has one.
        while self._now.text in ("+", "-") and not (
            in_matrix and self._now.spaced and not self._next.spaced
        ):
            value = self._apply(self._take().text, value, self._product(in_matrix))
        return value

    def _product(self, in_matrix: bool) -> Floats:
        value = self._sign() * self._power(in_matrix)
        while self._now.text in ("*", "/", ".*", "./"):
            value = self._apply(self._take().text, value, self._sign() * self._power(in_matrix))
        return value

    def _sign(self) -> float:
        sign = 1.0
        while self._now.text in ("+", "-"):
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _power(self, in_matrix: bool) -> Floats:
        value = self._atom(in_matrix)
        while self._now.text in ("^", ".^"):
            value = self._apply(self._take().text, value, self._sign() * self._atom(in_matrix))
        return value

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        one, other = left.size == 1, right.size == 1
        plain = {"*": one or other, "/": other, "^": one and other}
        if not plain.get(operator, one or other or left.shape == right.shape):
            raise self._error(f"lemd does no matrix algebra with {operator}")
        self._spend(max(left.size, right.size))
        return np.asarray(_OPERATORS[operator[-1]](left, right))

    def _atom(self, in_matrix: bool) -> Floats:
        text = self._now.text
        if self._now.kind == "number":
            return np.array([[float(self._take().text.lower().replace("d", "e"))]])
        if text in self.variables:
            value = self.variables[self._take().text]
            self._spend(value.size)
            if self._now.text == "(" and not (in_matrix and self._now.spaced):
                value = value[self._indices(value)]
            return value
        if self._sizes and self._accept("end"):
            return np.array([[float(self._sizes[-1])]])
        if self._accept("["):
            return self._matrix()
        if text in _FUNCTIONS:
            self._take()
        self._expect("(")
        value = self._expression()
        self._expect(")")
        return _FUNCTIONS[text](value) if text in _FUNCTIONS else value

    def _matrix(self) -> Floats:
        rows: list[list[float]] = []
        row: list[float] = []
        while True:
            if self._now.text in (";", "\n", "]"):
                if row and rows and len(row) != len(rows[0]):
                    raise self._error(f"has {len(row)} numbers, and the first row {len(rows[0])}")
                if row:
                    rows.append(row)
                row = []
                if self._take().text == "]":
                    return np.array(rows, float) if rows else np.zeros((0, 0))
            elif row and not self._now.spaced and self._now.text != ",":
                raise self._error()
            elif not self._accept(",") or self._now.text not in (";", "\n", "]"):
                entry = self._expression(in_matrix=True)
                if len(entry) > 1:
                    raise self._error("lemd does not join matrices")
                row += entry.ravel().tolist()
