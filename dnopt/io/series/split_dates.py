"""Dates that a table spreads over several columns, or writes only once a day."""

import pandas as pd

from dnopt.io.series.account import Account
from dnopt.io.series.headings import SAMPLE_ROWS
from dnopt.io.series.stamps import is_clock
from dnopt.io.sheets import name_and_unit, plain

YEAR = "year|yr|yyyy|jahr|année|annee|año|ano|anno|jaar"
MONTH = "month|mo|mm|monat|mois|mes|mês|mese|maand"
DAY = "day|dy|dd|dayofmonth|tag|jour|día|dia|giorno|dag"


def with_calendar_joined(cells: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Columns of year, month and day become one of dates. A simulated year may have no number."""
    names = cells.head(SAMPLE_ROWS).map(lambda text: plain(name_and_unit(text)[0]))
    years, months, days = (names.isin(spellings.split("|")) for spellings in (YEAR, MONTH, DAY))
    is_heading = months.any(axis=1) & days.any(axis=1)
    if not is_heading.any():
        return cells
    row = is_heading.idxmax()
    keys = [one.loc[row].idxmax() for one in (years, months, days) if one.loc[row].any()]
    parts = cells.loc[cells.index > row, keys].replace(r"[.,]0+$", "", regex=True)
    parts = parts[parts[keys[-1]].str.fullmatch(r"\d+")]
    dates = parts[keys[-2]] + "-" + parts[keys[-1]]
    if len(keys) == 3:
        year = parts[keys[0]].mask(parts[keys[0]].str.fullmatch(r"\d\d"), "20" + parts[keys[0]])
    else:
        year = "2024" if dates.str.fullmatch(r"(?i)(0?2|feb\w*)-29").any() else "2023"
        account.note(f"it names no year, and is dated {year}, so its weekdays mean nothing")
    cells = cells.copy()
    headings = cells.index[cells[keys[0]] == cells.loc[row, keys[0]]]
    cells.loc[headings, keys[0]] = f"Date ({', '.join(cells.loc[row, keys])})"
    cells.loc[parts.index, keys[0]] = year + "-" + dates
    cells.loc[headings.union(parts.index), keys[1:]] = ""
    return cells


def with_dates_repeated(cells: pd.DataFrame, date: int) -> pd.DataFrame:
    """A date that stands only beside its day's first time of day holds for the rest."""
    sample = cells.head(SAMPLE_ROWS)
    clock = next((key for key in cells if key != date and is_clock(sample[key]).mean() > 0.5), None)
    if clock is None:
        return cells
    cells = cells.copy()
    is_left_out = (cells[date] == "") & is_clock(cells[clock])
    last_given = pd.Series(cells.index, cells.index).mask(is_left_out).ffill().fillna(cells.index[0])
    cells[date] = cells[date][last_given.astype(int)].to_numpy()
    return cells
