"""The assignments of a case file, worked out without running it.

Matrices, arithmetic and indexing are understood, which is what cases convert their units with. Any other
statement is refused, since it might change the data.
"""

from collections.abc import Callable

import numpy as np

from dnopt.errors import InputError, require
from dnopt.io.matpower import matrices
from dnopt.io.matpower.columns import INDICES
from dnopt.io.matpower.matrices import FUNCTIONS, MOST_ENTRIES, Value, as_matrix, combined, simplest
from dnopt.io.matpower.tokens import Token, tokens_of, without_block_comments

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


def fields_of(text: str) -> dict[str, Value]:
    """The fields of the struct that the file returns, or its variables."""
    script = _Script(without_block_comments(text))
    script.work_out()
    prefix = f"{script.result or 'mpc'}."
    fields = {
        name.removeprefix(prefix): one for name, one in script.values.items() if name.startswith(prefix)
    }
    return fields or script.values


class _Script:
    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._next = text, tokens_of(text), 0
        self.result = ""
        self.values: dict[str, Value] = {}
        #: What `end` stands for in each index that is being read, the innermost last.
        self._ends: list[int] = []

    def work_out(self) -> None:
        try:
            with np.errstate(all="ignore"):
                while self._next < len(self._tokens) and not self._take("return"):
                    self._statement()
        except (ValueError, IndexError, KeyError, OverflowError, RecursionError) as error:
            at = self._tokens[min(max(self._next - 1, 0), len(self._tokens) - 1)].at
            number = self._text.rstrip().count("\n", 0, at)
            line = self._text.split("\n")[number].strip()[:60]
            cause = f" ({error})" if isinstance(error, InputError) else ""
            raise InputError(
                f"line {number + 1}, {line!r}, cannot be worked out{cause}, and the file is never run. "
                "Let MATPOWER's savecase write the case as plain numbers."
            ) from error

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._next + ahead]

    def _pop(self) -> str:
        token, self._next = self._peek(), self._next + 1
        require(not token.doubt, token.doubt)
        return token.text

    def _take(self, *texts: str) -> str:
        return self._pop() if self._peek().text in texts else ""

    def _expect(self, *texts: str) -> None:
        found = self._pop()
        require(found in texts, f"{found!r} is not expected there")

    def _until(self, last: str) -> list[str]:
        return list(iter(self._pop, last))

    def _statement(self) -> None:
        if self._take(";", ",", "\n"):
            return
        if self._take("end", "endfunction"):
            require(all(one.text in ";\n" for one in self._tokens[self._next :]), "the file goes on after it")
        elif self._take("function"):
            require(not self.result and not self.values, "a second function")
            heading = self._until("\n")
            require(heading.count("=") <= 1, "the heading needs a line of its own")
            self.result = next(word for word in [*heading, "mpc"] if word != "[")
            return
        elif self._take("define_constants"):
            self.values |= {name: float(at) for names in INDICES.values() for name, at in names.items()}
        elif self._take("["):
            names = [name for name in self._until("]") if name != ","]
            require(all(name == "~" or name.isidentifier() for name in names), "only names can be assigned")
            self._expect("=")
            self.values |= dict(zip(names, map(float, INDICES[self._pop()].values()), strict=False))
        else:
            self._assignment()
        self._expect(";", ",", "\n")

    def _assignment(self) -> None:
        name = self._pop()
        require(name[0].isalpha() and self._peek().text in "=(", "only assignments are read")
        where = self._indices(as_matrix(self._known(name))) if self._take("(") else None
        self._expect("=")
        value = self._cells() if self._take("{") else self._range(False)
        if where is not None:
            value = matrices.with_entries(as_matrix(self._known(name)), where, value)
        self.values = {key: one for key, one in self.values.items() if not key.startswith(f"{name}.")}
        self.values[name] = value
        entries = sum(getattr(one, "size", 1) for one in self.values.values())
        require(entries <= 5 * MOST_ENTRIES and len(self.values) <= 5_000, "too many entries")

    def _cells(self) -> list[str]:
        cells, depth = [], 1
        while depth := depth + {"{": 1, "}": -1}.get(text := self._pop(), 0):
            cells.append(text)
        return cells

    def _known(self, name: str) -> Value:
        if name == "end" and self._ends:
            return float(self._ends[-1])
        require(name in self.values or name in _CONSTANTS, f"{name} is unknown")
        return self.values[name] if name in self.values else _CONSTANTS[name]

    def _indices(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        axes = []
        for size, closing in zip(matrix.shape, ",)", strict=True):
            self._ends.append(size)
            axes.append(np.arange(size) if self._take(":") else matrices.positions(self._range(False), size))
            self._ends.pop()
            self._expect(closing)
        require(len(axes[0]) * len(axes[1]) <= MOST_ENTRIES, "too many entries")
        return np.ix_(*axes)

    def _range(self, in_matrix: bool) -> Value:
        first = self._sum(in_matrix)
        if not self._take(":"):
            return first
        second = self._sum(in_matrix)
        if self._take(":"):
            return matrices.stepped(first, second, self._sum(in_matrix))
        return matrices.stepped(first, 1.0, second)

    def _sum(self, in_matrix: bool) -> Value:
        value = self._product(in_matrix)
        # Within a matrix, "1 -2" is two entries and "1 - 2" is one.
        while self._peek().text in "+-" and not (
            in_matrix and self._peek().spaced and not self._peek(1).spaced
        ):
            value = combined(self._sign(), value, self._product(in_matrix))
        return value

    def _sign(self) -> str:
        sign = self._pop()
        require(self._peek().text != sign or self._peek().spaced, f"Octave and MATLAB differ on {2 * sign}")
        return sign

    def _product(self, in_matrix: bool) -> Value:
        value = self._signed(self._power, in_matrix)
        while sign := self._take("*", "/", ".*", "./"):
            value = combined(sign, value, self._signed(self._power, in_matrix))
        return value

    def _signed(self, then: Callable[[bool], Value], in_matrix: bool) -> Value:
        if self._peek().text not in "+-":
            return then(in_matrix)
        factor, value = -1.0 if self._sign() == "-" else 1.0, self._signed(then, in_matrix)
        return factor * (value if isinstance(value, float) else as_matrix(value))

    def _power(self, in_matrix: bool) -> Value:
        value, was_signed = self._atom(in_matrix), False
        while sign := self._take("^", ".^"):
            require(not was_signed, "a power of a power with a sign needs brackets")
            was_signed = self._peek().text in "+-"
            value = combined(sign, value, self._signed(self._atom, in_matrix))
        return value

    def _atom(self, in_matrix: bool) -> Value:
        text = self._pop()
        if text.isascii() and text.removeprefix(".")[:1].isdigit():
            return float(text)
        if text[0] in "'\"" and len(text) > 1:
            return text[1:-1]
        if text == "[":
            return self._matrix()
        if text in FUNCTIONS and text not in self.values:
            self._expect("(")
        elif text != "(":
            value = self._known(text)
            if not (in_matrix and self._peek().spaced) and self._take("("):
                return simplest(as_matrix(value)[self._indices(as_matrix(value))])
            return value
        value = self._range(False)
        self._expect(")")
        return matrices.called(text, value) if text in FUNCTIONS else value

    def _matrix(self) -> Value:
        rows: list[list[Value]] = [[]]
        is_plain = True
        while not self._take("]"):
            if self._take(";", "\n"):
                rows += [[]] if rows[-1] else []
            elif not self._take(","):
                require(
                    not rows[-1] or self._peek().spaced or self._peek(-1).text == ",", "an entry is no number"
                )
                rows[-1].append(entry := self._range(True))
                is_plain = is_plain and isinstance(entry, float)
                if is_plain and self._peek().text in ";\n]":  # while the row's own line can be named
                    require(len(rows[-1]) == len(rows[0]), "this row is not as long as the first")
        return matrices.joined(rows)
