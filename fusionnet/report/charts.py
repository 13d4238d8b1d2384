"""What a picture shows, as plain data. The page and matplotlib both draw from these records.

NaN breaks a line, or parts the polygons of an area. Where a layer has `at`, that is the number
of the chart's moment to which each point belongs, and the layer follows the time slider.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array

INK, MUTED, GREY, PALE = "#1f2933", "#5f6b78", "#aab3bd", "#e9edf1"
TEAL, RED, BLUE, AMBER = "#12808a", "#cf3a2e", "#2f6cb3", "#d9931c"
PALETTE = (
    *("#2f6cb3", "#e08a1e", "#1b9a77", "#8e5cc2", "#d4548c", "#3fb0d4"),
    *("#8c6239", "#8aa52b", "#5c6f8a", "#d9b600", "#e0745e", "#35408c"),
)
# From a little overconfident to grossly so.
HEAT = ("#f3a683", "#dd5440", "#8f1d21")

Symbol = Literal["circle", "square", "diamond", "cross", "x"]
Side = Literal["centre", "above", "below", "left", "right"]


@dataclass(frozen=True)
class Axis:
    """`ticks` has the text at each tick, if not the usual. A `hidden` axis only sets the scale."""

    label: str
    span: tuple[float, float]
    log: bool = False
    ticks: Mapping[float, str] | None = None
    grid: bool = True
    hidden: bool = False


@dataclass(frozen=True)
class Layer:
    """Layers that have a `name` stand in the legend, in the order of their `rank`."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    name: str = ""
    opacity: float = 1.0
    at: ArrayLike | None = None
    rank: int = 0


@dataclass(frozen=True)
class Line(Layer):
    """With `at`, it is drawn up to the present moment."""

    width: float = 2.0
    dash: Literal["solid", "dot"] = "solid"


@dataclass(frozen=True)
class Area(Layer):
    """Filled polygons."""


@dataclass(frozen=True)
class Points(Layer):
    """Markers `size` pixels wide. `texts` are drawn; `hints` appear under the pointer."""

    size: float = 9.0
    symbol: Symbol = "circle"
    texts: Sequence[str] = ()
    side: Side = "centre"
    ink: str = INK
    hints: Sequence[str] = ()


@dataclass(frozen=True)
class Ellipses(Layer):
    """Row (a, b, c) of `roots` is the ellipse (x + a·cos θ, y + b·cos θ + c·sin θ)."""

    roots: ArrayLike = ()
    hints: Sequence[str] = ()


@dataclass(frozen=True)
class Chart:
    """One pair of axes. `square` gives both the same scale, and sizes are in pixels.

    A chart with `moments` first shows number `opening`, and its lines reach `trail` moments back.
    Its coordinates matter to so many `digits`.
    """

    x: Axis
    y: Axis
    layers: Sequence[Layer]
    title: str = ""
    square: bool = False
    height: int = 270
    moments: Sequence[float] = ()
    opening: int = 0
    trail: int | None = None
    digits: int = 5
    least_width: int = 0


@dataclass(frozen=True)
class Panel:
    """Charts side by side, which answer one question. `name` is that of its figure's file."""

    name: str
    title: str
    caption: str
    charts: Sequence[Chart]
    width: Literal["third", "half", "whole"] = "half"
    abreast: int = 3

    @property
    def columns(self) -> int:
        """How many charts stand in a row: at most `abreast`, and the rows as even as can be."""
        return math.ceil(len(self.charts) / math.ceil(len(self.charts) / self.abreast))

    @property
    def legend(self) -> list[Layer]:
        """One layer of each name."""
        layers = (layer for chart in self.charts for layer in chart.layers if layer.name)
        return sorted({layer.name: layer for layer in layers}.values(), key=attrgetter("rank"))


@dataclass(frozen=True)
class ResultTable:
    """The first `labels` columns are words. With `verdicts`, the last column is a verdict.

    Words that are `sentences` wrap, where others are cut short.
    """

    title: str
    caption: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    verdicts: bool = False
    width: Literal["half", "whole"] = "whole"
    sentences: bool = False


@dataclass(frozen=True)
class Page:
    """A whole report. `tone` is a verdict or "mixed"; `figures` are values with their meanings."""

    title: str
    facts: str
    tone: str
    headline: str
    paragraphs: Sequence[str]
    figures: Sequence[tuple[str, str]] = ()
    blocks: Sequence[Panel | ResultTable] = ()
    notes: Sequence[str] = ()

    @property
    def views(self) -> list[Panel]:
        """The blocks that are pictures."""
        return [block for block in self.blocks if isinstance(block, Panel)]


def joined(pieces: Iterable[ArrayLike], width: int = 2) -> Array:
    """Stack pieces of shape (k, width) with a row of NaN after each, and return the columns."""
    gap = np.full((1, width), np.nan)
    parts = [part for piece in pieces for part in (np.asarray(piece, float), gap)]
    return np.vstack(parts or [gap[:0]]).T


def uncovered(layers: Sequence[Layer], x: Axis, y: Axis) -> list[Layer]:
    """Enlarge each single marker that a later one would hide, so that it shows around that one."""
    spots = {n: layer for n, layer in enumerate(layers) if isinstance(layer, Points)}
    places = np.array([np.r_[spot.x, spot.y] for spot in spots.values()])
    near = abs(places - places[:, None]) < 0.012 * np.ptp([x.span, y.span], axis=1)
    shown = list(layers)
    for (n, spot), above in zip(spots.items(), np.triu(near.all(axis=2), 1).sum(1), strict=True):
        shown[n] = replace(spot, size=spot.size + 7 * min(int(above), 2))
    return shown
