"""The text of a case file as tokens, without its comments."""

import re
from typing import NamedTuple

_NUMBER = r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    r"(?P<space>(?:[ \t]|\.\.\..*\n|[%#].*)*)"
    rf"(?P<text>{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|(?<![\w)\].'])'(?:[^'\n]|'')*'|\"[^\"\n]*\"|\.[*/^]|.|\n)",
    re.ASCII,
)
_COMMENT_LINE = re.compile(r"\n[ \t]*[%#]")
_BLOCK_MARK = re.compile(r"[ \t]*[%#]([{}])[ \t]*")


class Token(NamedTuple):
    text: str
    spaced: bool
    at: int
    #: Why it cannot be read, if MATLAB and Octave take it differently.
    doubt: str


def without_block_comments(text: str) -> str:
    """Their lines stay, as empty comments. Blocks nest, and one that is never closed runs to the end."""
    lines, depth = re.split(r"\r\n?|\n", text), 0
    for number, line in enumerate(lines):
        mark = _BLOCK_MARK.fullmatch(line)
        if mark or depth:
            lines[number] = "%"
        if mark:
            depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "\n".join(lines) + "\n\n"


def tokens_of(text: str) -> list[Token]:
    tokens: list[Token] = []
    for one in _TOKEN.finditer(text):
        space, word, doubt = one["space"], one["text"], ""
        if word[0] == '"' and word.endswith('\\"'):
            doubt = "Octave and MATLAB differ on a backslash before a quote"
        elif word == "\n" and _BLOCK_MARK.fullmatch(space) and "{" in space:
            doubt = "Octave and MATLAB differ on a block comment that begins after code"
        elif "\n" in space and _COMMENT_LINE.search(space) and tokens and tokens[-1].text not in ";[{\n":
            doubt = "it is unclear whether the line before goes on after this comment"
        tokens.append(Token(word, bool(space), one.start("text"), doubt))
    return tokens
