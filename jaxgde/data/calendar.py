"""The spacing of a series' dates, its gaps, and the season that the calendar suggests."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
# Spacing the rows evenly may make a series this many times as long.
_MOST_STRETCH = 3


class Spacing(NamedTuple):
    """The step from one date to the next, and the steps in a year, week or day; 1 for none."""

    step: pd.DateOffset | pd.Timedelta
    season: int

    def after(self, last: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """Return the dates that follow one."""
        return pd.date_range(last.as_unit("us"), periods=count + 1, freq=self.step)[1:]


def evenly_spaced(series: pd.Series, notes: list[str]) -> tuple[pd.Series, Spacing | None]:
    """Sort a series by the dates in its index, and put NaN at those that are missing."""
    if isinstance(series.index, pd.PeriodIndex):
        series = series.to_timestamp()
    if not isinstance(series.index, pd.DatetimeIndex) or len(series) < 3:
        return series.reset_index(drop=True), None
    if not series.index.hasnans:
        series = series.sort_index(kind="stable")
    dates = series.index
    if dates.is_unique and not dates.hasnans:
        for spacing in _spacings(dates):
            grid = pd.date_range(dates[0], dates[-1], freq=spacing.step)
            if dates.isin(grid).all() and len(grid) <= _MOST_STRETCH * len(dates):
                if missing := len(grid) - len(dates):
                    first = str(grid.difference(dates)[0]).removesuffix(" 00:00:00")
                    notes.append(f"{missing} dates are missing, the first {first}. They are gaps.")
                return series.reindex(grid), spacing
    notes.append("The dates repeat or are irregular, so the rows are taken as evenly spaced.")
    return series.reset_index(drop=True), None


def _spacings(dates: pd.DatetimeIndex) -> list[Spacing]:
    """List the spacings that the dates may have, the likeliest first."""
    found, steps = [], pd.Series(dates).diff().dropna()
    usual = steps.mode()[0]
    if months := int(np.diff(12 * dates.year + dates.month).min()):
        ends = dates.is_month_end.all()
        step = pd.offsets.MonthEnd(months) if ends else pd.DateOffset(months=months)
        found.append(Spacing(step, 12 // months if 12 % months == 0 else 1))
    if usual == _DAY and len(dates) > 10 and (dates.day_of_week < 5).all():
        found.append(Spacing(pd.offsets.BDay(), 5))
    if (dates[-1] - dates[0]) / usual <= _MOST_STRETCH * len(dates):
        seasons = {_DAY: 7, 7 * _DAY: 52}
        within_day = _DAY // usual if usual < _DAY and not _DAY % usual else 1
        step = pd.DateOffset(days=usual.days) if not usual % _DAY else usual
        found.append(Spacing(step, seasons.get(usual, within_day if within_day <= 288 else 1)))
    return found
