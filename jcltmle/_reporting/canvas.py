"""What all figures share: colours, panels and labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .summary import visit_text

# Okabe and Ito's palette. Markers differ too, so that the figures also work in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
GREY = "#666666"


class _ShownOnce(Figure):
    """A notebook shows a cell's value and then every open figure, so this one closes when shown as the value."""

    def _repr_html_(self) -> Any:
        if "inline" in matplotlib.get_backend():
            plt.close(self)
            return None
        return super()._repr_html_()


def literal(label: Any) -> str:
    """Keep dollar signs from starting mathematics."""
    return visit_text(label).replace("$", r"\$")


def panels(
    shape: tuple[int, int], size: tuple[float, float], ax: Axes | None, fig: Figure | None
) -> tuple[Figure, list[Axes]]:
    """Return the figure and its panels, row by row; a given `ax` is the only panel."""
    if ax is not None and fig is not None:
        raise ValueError("Give ax or fig, not both.")
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError("ax must be a single Axes. For several panels, give an empty figure as fig.")
    if ax is not None:
        top: Any = ax.figure.figure
        return top, [ax]
    figure = fig or plt.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
    axes = list(figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=9)
    return figure, axes


def label_figure(figure: Figure, axes: Sequence[Axes], x: str, y: str, handles: Sequence[Any]) -> None:
    """Label the axes once, and put the legend above them, where it hides nothing."""
    labels = [handle.get_label() for handle in handles]
    columns = min(len(handles), 3 if sum(map(len, labels)) <= (48 if len(axes) == 1 else 72) else 2)
    style: dict[str, Any] = {"frameon": False, "ncols": columns, "fontsize": 9}
    if len(axes) == 1:
        axes[0].set(xlabel=x, ylabel=y)
        if handles:
            axes[0].legend(
                handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1.08 if axes[0].get_title() else 1), **style
            )
        return
    figure.supxlabel(x, fontsize=10)
    if y:
        figure.supylabel(y, fontsize=10)
    if handles:
        figure.legend(
            handles, labels, loc="outside upper center" if figure.get_constrained_layout() else "upper center", **style
        )


def visit_axis(ax: Axes, visits: Sequence[Any], positions: Any, width: float) -> None:
    """Label as many visits as fit in `width` inches."""
    labels = [literal(visit) for visit in visits]
    room = width / (0.085 * (max(map(len, labels)) + 1.5))
    slanted = len(labels) > room and max(map(len, labels)) > 3
    stride = int(np.ceil(len(labels) / (width / 0.25 if slanted else room)))
    style: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(positions[::stride], labels[::stride], **style)
