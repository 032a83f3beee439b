"""Means and effects over the visits, with their intervals."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .._study.study import Study
from .canvas import COLOURS, GREY, MARKERS, label_figure, literal, panels, visit_axis

_NAMES = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}


def _level(table: pd.DataFrame, alpha: float, simultaneous: bool) -> str:
    if table["ci_low"].isna().all():
        return ""
    return f" ({100 * (1 - alpha):g}% {'simultaneous band' if simultaneous else 'CI'})"


def plot_means(
    study: Study, table: pd.DataFrame, alpha: float, simultaneous: bool, ax: Axes | None, fig: Figure | None
) -> Figure:
    quantity = {"gaussian": "Mean", "binomial": "Risk of", "survival": "Cumulative risk of"}[study.settings.family]
    label = f"{quantity} {study.panel.roles.outcome}{_level(table, alpha, simultaneous)}"
    return _draw(study, table, label, ax, fig)[0]


def plot_effects(
    study: Study, table: pd.DataFrame, scale: str, alpha: float, simultaneous: bool, ax: Axes | None, fig: Figure | None
) -> Figure:
    noun = "" if scale == "odds_ratio" else "mean " if study.settings.family == "gaussian" else "risk "
    label = f"{study.panel.roles.outcome}: {noun}{_NAMES[scale]}{_level(table, alpha, simultaneous)}"
    figure, axes = _draw(study, table, label, ax, fig)
    for each in axes:
        each.axhline(0 if scale == "difference" else 1, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
        if scale != "difference":
            each.set_yscale("log")
            decades = np.ptp(np.log10(each.get_ylim()))
            ticks = (1, 1.1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9) if decades < 0.7 else (1, 2, 5) if decades < 3 else (1,)
            each.yaxis.set_major_locator(LogLocator(subs=ticks))
            each.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            each.yaxis.set_minor_formatter(NullFormatter())
    return figure


def _draw(
    study: Study, table: pd.DataFrame, label: str, ax: Axes | None, fig: Figure | None
) -> tuple[Figure, list[Axes]]:
    """The table holds one block of visits per curve, group after group."""
    visits = study.outcome_visits
    time, series, *by = table.columns[: list(table).index("estimate")]
    curves = [table.iloc[start : start + len(visits)] for start in range(0, len(table), len(visits))]
    per_group = table[series].nunique()
    groups = 1 if ax is not None else len(curves) // per_group
    columns = groups if groups <= 3 else min(math.ceil(math.sqrt(groups)), 4)
    rows, width = math.ceil(groups / columns), 4.8 if groups == 1 else 2.6
    figure, axes = panels((rows, columns), (width * columns + 0.8, (3 if rows == 1 else 2.3) * rows + 0.8), ax, fig)
    numeric = study.panel.layout.time_kind.levels is None and list(visits) == sorted(visits)
    positions = np.array(visits, dtype=float) if numeric else np.arange(len(visits), dtype=float)
    gap = np.diff(positions).min() if len(visits) > 1 else 1.0
    per_panel, handles = len(curves) // groups, []
    for index, curve in enumerate(curves):
        panel, place = axes[index // per_panel], index % per_panel
        group = ", ".join(f"{literal(name)} = {literal(curve[name].iloc[0])}" for name in by)
        name = literal(curve[series].iloc[0]) + (f", {group}" if ax is not None and by else "")
        x = positions + gap * min(0.12, 0.6 / per_panel) * (place - (per_panel - 1) / 2)
        colour, marker = COLOURS[place % len(COLOURS)], MARKERS[place % len(MARKERS)]
        panel.vlines(x, curve["ci_low"], curve["ci_high"], color=colour, linewidth=1.2)
        handles += panel.plot(
            x, curve["estimate"], color=colour, marker=marker, markersize=4.5, linewidth=1.2, label=name
        )
        if ax is None:
            panel.set_title(group, fontsize=10)
    for index, panel in enumerate(axes):
        visit_axis(panel, visits, positions, width)
        panel.set_xlim(positions[0] - gap / 2, positions[-1] + gap / 2)
        if index >= groups:
            panel.set_visible(False)
            axes[index - columns].tick_params(labelbottom=True)
            visit_axis(axes[index - columns], visits, positions, width)
    label_figure(figure, axes, literal(time), literal(label), handles[:per_panel])
    return figure, axes[:groups]
