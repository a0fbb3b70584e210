"""Labels in scripts that Matplotlib's own font lacks. Matplotlib's warning of a missing glyph is an error."""

import copy
import io

import matplotlib as mpl
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import dnopt
from dnopt.results.fonts import fit_fonts
from dnopt.results.network_plot import plot_network

NAMES = ["変電所", "北町", "南町"]


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """A system without fonts. `install(family, characters)` adds one, without telling Matplotlib."""
    manager = font_manager.fontManager
    own = [copy.copy(one) for one in manager.ttflist if one.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(one) for one in tmp_path.glob("*.ttf")])

    def add(family, characters):
        pen, font = TTGlyphPen(None), FontBuilder(1000)
        pen.moveTo((100, 0))
        pen.lineTo((500, 700))
        pen.lineTo((900, 0))
        pen.closePath()
        glyphs = [".notdef", *(f"uni{ord(one):04X}" for one in characters)]
        font.setupGlyphOrder(glyphs)
        font.setupCharacterMap(dict(zip(map(ord, characters), glyphs[1:], strict=True)))
        font.setupGlyf(dict.fromkeys(glyphs, pen.glyph()))
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
        font.setupHorizontalHeader(ascent=800, descent=-200)
        font.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family.replace(" ", "")})
        font.setupOS2(usWeightClass=400)
        font.setupPost()
        font.save(tmp_path / f"{family}.ttf")

    return add


def feeder():
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0.5, 0.5]}, index=NAMES)
    lines = pd.DataFrame({"from_bus": NAMES[:2], "to_bus": NAMES[1:], "r_ohm": 1.0, "x_ohm": 1.0})
    return dnopt.Network(buses, lines, {NAMES[0]: 1.0})


def drawn_map():
    ax = Figure().add_subplot()
    plot_network(feeder(), ax, buses={"北": NAMES[1:2]}, values=[1, 2, 3], values_label="電 (pu)")
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def test_the_fewest_installed_fonts_draw_the_labels(install, tmp_path):
    for family, characters in {
        "A few": "北南",
        "Towns": "北南町所",
        "Power": "変電",
        "Last Resort": "変電所北南町",
    }.items():
        install(family, characters)
    (tmp_path / "damaged.ttf").write_bytes(b"no font")
    ax = drawn_map()
    assert sorted(one.get_text() for one in ax.texts) == sorted(NAMES)
    assert {tuple(one.get_fontfamily()[1:]) for one in ax.texts} == {("Towns", "Power")}


def test_without_a_font_there_is_one_note(install):
    install("Half", "北町")
    with pytest.warns(dnopt.ResultWarning, match="no installed font") as caught:
        ax = drawn_map()
    assert len(caught) == 1
    assert {one.get_text() for one in ax.texts} == {"□□□", "北町", "□町"}


def test_tick_labels_stay_fitted_when_drawn_again(install):
    install("Ticks", "北")
    ax = Figure().add_subplot()
    ax.bar(["北", "南", "Süd"], [1, 2, 3])
    assert len(fit_fonts(ax.figure)) == 1
    for kind in ("png", "pdf"):
        ax.figure.savefig(io.BytesIO(), format=kind)
    assert [one.get_text() for one in ax.get_xticklabels()] == ["北", "□", "Süd"]


def test_latin_greek_and_cyrillic_keep_their_font():
    title = Figure().suptitle("Zürich, Αθήνα, Київ", family="DejaVu Sans")
    assert fit_fonts(title) == set() and title.get_fontfamily() == ["DejaVu Sans"]


@pytest.mark.parametrize(("version", "n_notes"), [((3, 10, 7), 1), ((3, 11, 0), 0)])
def test_a_matplotlib_that_cannot_join_letters_is_named(version, n_notes, monkeypatch):
    monkeypatch.setattr(mpl, "__version_info__", version)
    notes = fit_fonts(Figure().suptitle("تهران"))
    assert ["Matplotlib 3.11" in one for one in notes] == [True] * n_notes


def test_a_report_has_the_note_once_for_all_its_figures(tmp_path):
    (tmp_path / "grid").mkdir()
    for name, table in {
        "buses": f"bus,vn_kv,p_mw,source_vm_pu\n{NAMES[0]},20,0,1\n{NAMES[1]},20,0.5,\n{NAMES[2]},20,0.5,\n",
        "lines": f"from_bus,to_bus,r_ohm,x_ohm\n{NAMES[0]},{NAMES[1]},1,1\n{NAMES[1]},{NAMES[2]},1,1\n",
    }.items():
        (tmp_path / "grid" / f"{name}.csv").write_text(table, encoding="utf-8")
    (tmp_path / "study.toml").write_text('method = "reconfiguration"\n[network]\nfile = "grid"\n')
    with pytest.warns(dnopt.ResultWarning, match="no installed font") as caught:
        dnopt.run_study(tmp_path / "study.toml", tmp_path / "out", progress=False)
    assert len(caught) == 1
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("no installed font") == 1
