"""Love plots, and the distributions of the weights."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .._exceptions import listed
from .._formulas.visits import STRATEGY
from .._panel.panel import same_visit
from .._study.fitting import Fitted
from .balance import SMD_COLUMNS
from .canvas import COLOURS, GREY, label_figure, literal, panels, visit_axis
from .tables import follower_weights

_MOST_COLUMNS = 5
_LOVE_STYLES: dict[str, dict[str, Any]] = {
    "Unweighted": {"marker": "o", "color": GREY, "markerfacecolor": "none", "markersize": 5},
    "Initial weights": {"marker": "^", "color": COLOURS[1], "markersize": 4.5},
    "Calibrated weights": {"marker": "s", "color": COLOURS[0], "markersize": 3.5},
}


def _chosen(known: list[Any], wanted: Any, argument: str) -> list[Any]:
    if wanted is None:
        return known
    labels = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    if not labels or not all(any(same_visit(each, label) for each in known) for label in labels):
        raise ValueError(f"{argument} must be among {listed(map(repr, known), 12)}; got {wanted!r}.")
    return [each for each in known if any(same_visit(each, label) for label in labels)]


def plot_balance(
    fitted: Fitted,
    table: pd.DataFrame,
    process: str,
    strategy: Any,
    visits: Any,
    threshold: float,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    time = table.columns[1]
    table = table[table["process"] == process]
    if table.empty:
        raise ValueError(f"There is no {process} term that varies, and so no balance to plot.")
    strategies = _chosen(fitted.study.names, strategy, "strategy")
    visits = _chosen(table[time].drop_duplicates().tolist(), visits, "visits")
    table = table[table[STRATEGY].isin(strategies) & table[time].isin(visits)]
    terms = list(dict.fromkeys(table["term"]))
    styles = dict(list(_LOVE_STYLES.items())[: 3 if fitted.options.calibrate else 2])

    # Each strategy gets whole rows of panels, unless they all fit in one.
    cells: list[tuple[Any, Any] | None] = []
    columns = math.ceil(len(visits) / math.ceil(len(visits) / _MOST_COLUMNS))
    for name in strategies:
        cells += [(name, visit) for visit in visits] + [None] * (-len(visits) % columns)
    columns = len(cells) if len(cells) <= 4 else columns
    rows = len(cells) // columns
    margin = 0.075 * max(map(len, terms), default=0) + 0.4
    size = (margin + max(1.7 * columns, 4.6), rows * (0.185 * len(terms) + 0.55) + 0.9)
    figure, axes = panels((rows, columns), size, ax, fig)

    if ax is not None:
        largest = {column: lambda smd: smd.iloc[smd.abs().argmax()] for column in SMD_COLUMNS}
        _love_panel(ax, table.groupby("term", as_index=False).agg(largest), terms, styles, threshold)
    for index, (panel, cell) in enumerate(zip(axes, cells, strict=True) if ax is None else ()):
        if cell is None:
            panel.set_visible(False)
            continue
        _love_panel(panel, table[(table[STRATEGY] == cell[0]) & (table[time] == cell[1])], terms, styles, threshold)
        place = f"{literal(time)} {literal(cell[1])}"
        panel.set_title(literal(cell[0]) + ("\n" if len(cell[0] + place) > 19 else ", ") + place, fontsize=9.5)
        panel.tick_params(labelbottom=True, left=index % columns == 0)
    shown = np.append(table[SMD_COLUMNS].to_numpy(), [-threshold, threshold])
    axes[0].set_xlim(shown.min() - 0.08 * np.ptp(shown), shown.max() + 0.08 * np.ptp(shown))
    label = "Standardised mean difference" + (" (largest over the steps)" if ax is not None and len(cells) > 1 else "")
    handles = [Line2D([], [], linestyle="none", label=name, **style) for name, style in styles.items()]
    label_figure(figure, axes, label, "", handles)
    return figure


def _love_panel(ax: Axes, table: pd.DataFrame, terms: list[str], styles: dict[str, Any], threshold: float) -> None:
    height = [terms.index(term) for term in table["term"]]
    ax.axvline(0, color="black", linewidth=0.7, zorder=1)
    for guide in (-threshold, threshold):
        ax.axvline(guide, color=GREY, linewidth=0.7, linestyle="--", zorder=1)
    for column, style in zip(SMD_COLUMNS, styles.values(), strict=False):
        ax.plot(table[column], height, linestyle="none", **style)
    ax.set_yticks(range(len(terms)), [literal(term) for term in terms])
    ax.set_ylim(len(terms) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", color="#EBEBEB", linewidth=0.6)
    ax.set_axisbelow(True)


def plot_weights(fitted: Fitted, ax: Axes | None, fig: Figure | None) -> Figure:
    study = fitted.study
    visits, count = study.panel.visits, 1 if ax is not None else len(study.names)
    kinds = ["initial", "calibrated"][: 2 if fitted.options.calibrate else 1]
    width = min(max(3.0, 0.42 * len(visits)), 9)
    stacked = width * count > 9.5
    size = (width + 0.8, 2.3 * count + 0.8) if stacked else (max(width * count, 4.5) + 0.8, 3.8)
    figure, axes = panels((count, 1) if stacked else (1, count), size, ax, fig)
    boxes = len(kinds) * len(study.names) // count
    handles = {}
    for strategy, visit, _, *both in follower_weights(fitted):
        panel = axes[strategy % count]
        for index, (kind, weights) in enumerate(zip(kinds, both, strict=False)):
            place = index + (len(kinds) * strategy if ax is not None else 0)
            colour = COLOURS[strategy % len(COLOURS)] if ax is not None else COLOURS[1 - index]
            face = colour + ("66" if index else "00")
            _box(panel, weights[weights > 0], visit + 0.76 * ((place + 0.5) / boxes - 0.5), 0.62 / boxes, colour, face)
            name = f"{literal(study.names[strategy])}, {kind}" if ax is not None else f"{kind.capitalize()} weights"
            handles[name] = Patch(facecolor=face, edgecolor=colour, label=name)
        if ax is None:
            panel.set_title(literal(study.names[strategy]), fontsize=10)
    for panel in axes:
        panel.set(yscale="log", xlim=(-0.6, len(visits) - 0.4))
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(panel.get_ylim())) < 3 else (1,)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
        visit_axis(panel, visits, np.arange(len(visits)), width)
    label_figure(figure, axes, literal(study.panel.roles.time), "Weight (log scale)", list(handles.values()))
    return figure


def _box(ax: Axes, weights: Any, position: float, width: float, colour: str, face: str) -> None:
    """Whiskers reach 1.5 interquartile ranges on the log scale; of the points beyond, the 200 outermost are drawn."""
    ordered = np.sort(weights)
    low, median, high = np.quantile(ordered, [0.25, 0.5, 0.75])
    fence = (high / low) ** 1.5
    inside = (ordered >= low / fence) & (ordered <= high * fence)
    outside = ordered[~inside] if (~inside).sum() <= 200 else np.append(ordered[~inside][:100], ordered[~inside][-100:])
    ends = np.append(ordered[inside], [low, high])
    line = {"color": colour, "linewidth": 0.9}
    ax.bxp(
        [{"med": median, "q1": low, "q3": high, "whislo": ends.min(), "whishi": ends.max(), "fliers": outside}],
        [position],
        widths=width,
        patch_artist=True,
        showcaps=False,
        manage_ticks=False,
        boxprops={"facecolor": face, "edgecolor": colour, "linewidth": 0.9},
        whiskerprops=line,
        medianprops=line | {"linewidth": 1.5},
        flierprops={"marker": ".", "markersize": 3, "markeredgecolor": colour, "markerfacecolor": colour},
    )
