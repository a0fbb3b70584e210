"""The assignments of a case file, worked out without running it.

Matrices, arithmetic and indexing are understood, which is what cases convert their units with. Any other
statement is refused, since it might change the data.
"""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dnopt.errors import InputError, require
from dnopt.io.matpower.columns import BRANCH, BUS, BUS_TYPES, GEN

_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    r"(?P<space>(?:[ \t]|\.\.\..*\n|[%#].*)*)"
    rf"(?P<text>{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|(?<![\w)\].'])'(?:[^'\n]|'')*'|\"[^\"\n]*\"|\.[*/^]|.|\n)"
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("abs", "cos", "sin", "sqrt", "tan")},
}
_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
# What each index function returns, in its order, as far as the columns are read here.
_INDICES = {
    "idx_bus": [*BUS_TYPES.values(), *range(1, len(BUS) + 1)],
    "idx_brch": list(range(1, len(BRANCH) + 1)),
    "idx_gen": list(range(1, len(GEN) + 1)),
}
_MOST_ENTRIES = 10_000_000


class _Token(NamedTuple):
    text: str
    spaced: bool
    at: int


def fields_of(text: str) -> dict[str, Any]:
    """The fields of the struct that the file returns, or its variables."""
    text = re.sub(r"\r\n?", "\n", text)
    script = _Script(_BLOCK_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text) + "\n")
    script.work_out()
    prefix = f"{script.result}."
    fields = {
        name.removeprefix(prefix): one for name, one in script.values.items() if name.startswith(prefix)
    }
    return fields or script.values


class _Script:
    def __init__(self, text: str) -> None:
        self._text, self._next, self.result = text, 0, "mpc"
        self._tokens = [
            _Token(one["text"], bool(one["space"]), one.start("text")) for one in _TOKEN.finditer(text)
        ]
        self.values: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}

    def work_out(self) -> None:
        try:
            with np.errstate(all="ignore"):
                while self._next < len(self._tokens) and not self._take("return"):
                    self._statement()
        except (ValueError, IndexError, KeyError, TypeError, RecursionError) as error:
            at = self._tokens[min(max(self._next - 1, 0), len(self._tokens) - 1)].at
            number = self._text.count("\n", 0, at)
            line = self._text.split("\n")[number].strip()[:60]
            cause = f" ({error})" if isinstance(error, InputError) else ""
            raise InputError(
                f"line {number + 1}, {line!r}, cannot be worked out{cause}, and the file is never run. "
                "Let MATPOWER's savecase write the case as plain numbers."
            ) from error

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[self._next + ahead]

    def _pop(self) -> str:
        self._next += 1
        return self._tokens[self._next - 1].text

    def _take(self, *texts: str) -> str:
        return self._pop() if self._peek().text in texts else ""

    def _expect(self, *texts: str) -> None:
        found = self._pop()
        require(found in texts, f"{found!r} is not expected there")

    def _until(self, last: str) -> list[str]:
        return list(iter(self._pop, last))

    def _statement(self) -> None:
        if self._take(";", ",", "\n", "end", "endfunction"):
            return
        if self._take("function"):
            require(
                "mpc.bus" not in self.values and f"{self.result}.bus" not in self.values, "a second function"
            )
            self.result = next(word for word in [*self._until("\n"), "mpc"] if word != "[")
            return
        if self._take("define_constants"):
            self.values |= BUS_TYPES | {
                name: at for names in (BUS, BRANCH, GEN) for at, name in enumerate(names, 1)
            }
        elif self._take("["):
            names = [name for name in self._until("]") if name != ","]
            self._expect("=")
            self.values |= dict(zip(names, _INDICES[self._pop()], strict=False))
        else:
            name = self._pop()
            require(name[0].isalpha() and self._peek().text in "=(", "only assignments are read")
            where = self._indices(self._known(name)) if self._take("(") else None
            self._expect("=")
            value = self._until("}") if self._take("{") else self._sum(False)
            if where is None:
                self.values[name] = np.copy(value) if isinstance(value, np.ndarray) else value
            else:
                require(
                    np.size(value) == 1 or np.shape(value) == self.values[name][where].shape,
                    "the sizes differ",
                )
                self.values[name][where] = value
        self._expect(";", ",", "\n")

    def _known(self, name: str) -> Any:
        require(name in self.values, f"{name} is unknown")
        return self.values[name]

    def _indices(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        axes = []
        for size, closing in zip(matrix.shape, ",)", strict=True):
            self.values["end"] = size
            chosen = np.arange(1, size + 1) if self._take(":") else np.ravel(self._sum(False))
            if self._take(":"):
                chosen = np.arange(max(chosen.item(), 0), min(self._sum(False), size + 1) + 1)
            require(np.isin(chosen, np.arange(1, size + 1)).all(), "an index is outside the matrix")
            axes.append(chosen.astype(int) - 1)
            self._expect(closing)
        require(len(axes[0]) * len(axes[1]) <= _MOST_ENTRIES, "too many entries")
        return np.ix_(*axes)

    def _sum(self, in_matrix: bool) -> Any:
        value = self._product(in_matrix)
        # Within a matrix, "1 -2" is two entries and "1 - 2" is one.
        while self._peek().text in "+-" and not (
            in_matrix and self._peek().spaced and not self._peek(1).spaced
        ):
            value = _apply(self._pop(), value, self._product(in_matrix))
        return value

    def _product(self, in_matrix: bool) -> Any:
        value = self._signed(self._power, in_matrix)
        while sign := self._take("*", "/", ".*", "./"):
            value = _apply(sign, value, self._signed(self._power, in_matrix))
        return value

    def _signed(self, then: Callable[[bool], Any], in_matrix: bool) -> Any:
        sign = self._take("-", "+")
        return _apply(sign, 0.0, self._signed(then, in_matrix)) if sign else then(in_matrix)

    def _power(self, in_matrix: bool) -> Any:
        value = self._atom(in_matrix)
        while sign := self._take("^", ".^"):
            value = _apply(sign, value, self._signed(self._atom, in_matrix))
        return value

    def _atom(self, in_matrix: bool) -> Any:
        text = self._pop()
        if text.removeprefix(".")[:1].isdigit():
            return np.float64(text)
        if text[0] in "'\"" and len(text) > 1:
            return text[1:-1]
        if text == "[":
            return self._matrix()
        if text in _FUNCTIONS and text not in self.values:
            self._expect("(")
        elif text != "(":
            value = self._known(text)
            if not (in_matrix and self._peek().spaced) and self._take("("):
                value = value[self._indices(value)]
                return value.item() if value.size == 1 else value
            return value
        value = self._sum(False)
        self._expect(")")
        return _FUNCTIONS[text](value) if text in _FUNCTIONS else value

    def _matrix(self) -> np.ndarray:
        rows: list[list[float]] = [[]]
        while not self._take("]"):
            if self._take(";", "\n"):
                rows += [[]] if rows[-1] else []
            elif not self._take(","):
                require(
                    not rows[-1] or self._peek().spaced or self._peek(-1).text == ",", "an entry is no number"
                )
                rows[-1].append(np.asarray(self._sum(True), dtype=float).item())
                if self._peek().text in ";\n]":
                    require(len(rows[-1]) == len(rows[0]), "this row is not as long as the first")
        rows = [row for row in rows if row]
        return np.array(rows, dtype=float).reshape(len(rows), len(rows[0]) if rows else 0)


def _apply(sign: str, left: Any, right: Any) -> Any:
    require(not isinstance(left, str | list) and not isinstance(right, str | list), "text is no number")
    single = np.size(left) == 1, np.size(right) == 1
    by_entry = {"*": any(single), "/": single[1], "^": all(single)}.get(sign, True)
    require(by_entry and (any(single) or np.shape(left) == np.shape(right)), "matrix algebra is not read")
    return _OPERATORS[sign[-1]](np.asarray(left, dtype=float), right)[()]
