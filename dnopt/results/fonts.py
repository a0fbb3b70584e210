"""Installed fonts for the characters that a label's own font lacks, such as those of Chinese bus names."""

import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from dnopt.errors import ResultWarning

_BOX = "□"
_NO_FONT = (
    "Some characters of the figures' labels are in no installed font, and are drawn as boxes. Install a font "
    "for their script, such as one of the Noto fonts, and draw again."
)
_NOT_SHAPED = (
    "This Matplotlib draws the letters of a label one by one from the left, which garbles scripts such as "
    "Arabic, Hebrew and Devanagari. Install Matplotlib 3.11 or newer."
)
# These claim every character, and draw a placeholder or nothing.
_PLACEHOLDERS = ("lastresort", "adobeblank")


def fit_fonts(artist: Artist) -> set[str]:
    """Give each text in `artist` fonts for all its characters. Returns the notes for `warn_of`.

    A character that no font has becomes a box, since Matplotlib would warn of it at each drawing.
    """
    # An axis writes its tick labels anew at each drawing, so they are changed through the axis.
    ticks = {axis: axis.get_majorticklabels() for axis in artist.findobj(Axis)}
    texts = [one for one in artist.findobj(Text) if not (one.get_text().isascii() or one.get_usetex())]
    lacking = {text: _lacking(text.get_text(), text.get_fontproperties()) for text in texts}
    families, missing = _cover(frozenset().union(*lacking.values()))
    boxes = dict.fromkeys(map(ord, missing), _BOX)
    for axis, labels in ticks.items():
        if any(missing & lacking.get(one, set()) for one in labels):
            axis.set_ticks(axis.get_majorticklocs(), [one.get_text().translate(boxes) for one in labels])
    for text in texts:
        if lacking[text]:
            text.set_fontfamily([*text.get_fontfamily(), *families, *(["DejaVu Sans"] if missing else [])])
            text.set_text(text.get_text().translate(boxes))
    garbled = mpl.__version_info__ < (3, 11) and any(_needs_shaping(one.get_text()) for one in texts)
    return {note for note, applies in ((_NO_FONT, missing), (_NOT_SHAPED, garbled)) if applies}


def warn_of(notes: Iterable[str]) -> None:
    for note in sorted(notes):
        warnings.warn(note, ResultWarning, stacklevel=1)  # from one place, so that Python shows it once


def _needs_shaping(text: str) -> bool:
    return any(
        unicodedata.bidirectional(one) in ("R", "AL") or unicodedata.category(one) == "Mc" for one in text
    )


def _lacking(text: str, look: FontProperties) -> set[str]:
    characters, single = {one for one in text if not one.isascii()}, look.copy()
    for family in look.get_family():
        single.set_family(family)
        characters -= _held(font_manager.findfont(single), characters)
    return characters


def _held(file: str, characters: Iterable[str]) -> set[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):  # removed or damaged since Matplotlib listed it
        return set()
    return {one for one in characters if font.get_char_index(ord(one))}


def _cover(characters: frozenset[str]) -> tuple[list[str], set[str]]:
    """Few families that have these characters, and the characters that none has."""
    if not characters:
        return [], set()
    # Matplotlib lists the system's fonts once, and so misses any that was installed later.
    for file in set(font_manager.findSystemFonts()) - {one.fname for one in font_manager.fontManager.ttflist}:
        _add(file)
    held: dict[str, set[str]] = {}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda one: ("Sans" not in one.name, one.name)):
        is_placeholder = any(word in font.name.lower().replace(" ", "") for word in _PLACEHOLDERS)
        if font.name not in held and not is_placeholder and _held(font.fname, characters):
            # Of a family's files, only the one that Matplotlib would take counts.
            held[font.name] = _held(font_manager.findfont(FontProperties(family=[font.name])), characters)
    families, missing = [], set(characters)
    while held and missing & held[best := max(held, key=lambda name: len(missing & held[name]))]:
        families.append(best)
        missing -= held[best]
    return families, missing


@cache
def _add(file: str) -> None:
    with suppress(OSError, RuntimeError, ValueError):  # such as a font of bitmaps
        font_manager.fontManager.addfont(file)
