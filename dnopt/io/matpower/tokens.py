"""The text of a case file as tokens, without its comments."""

import re
from typing import NamedTuple

_NUMBER = r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    r"(?P<space>(?:[ \t]|\.\.\..*\n|[%#].*)*)"
    rf"(?P<text>{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|(?<![\w)\].'])'(?:[^'\n]|'')*'|\"[^\"\n]*\"|\.[*/^]|.|\n)",
    re.ASCII,
)
_BLOCK_MARK = re.compile(r"[ \t]*[%#]([{}])[ \t]*")


class Token(NamedTuple):
    text: str
    spaced: bool
    at: int


def without_block_comments(text: str) -> str:
    """Their lines stay, empty. Blocks nest, and one that is never closed runs to the end."""
    lines, depth = re.split(r"\r\n?|\n", text), 0
    for number, line in enumerate(lines):
        mark = _BLOCK_MARK.fullmatch(line)
        if mark or depth:
            lines[number] = ""
        if mark:
            depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "\n".join(lines) + "\n\n"


def tokens_of(text: str) -> list[Token]:
    return [Token(one["text"], bool(one["space"]), one.start("text")) for one in _TOKEN.finditer(text)]
