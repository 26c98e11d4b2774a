"""The look that all plots share. Everything is set on the axes, and nothing globally.

A page takes a plot as SVG inside a data URL, so that the browser sets its text, in any script.
"""

import base64
import io
import math
import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from upsell_mdp import checks
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail.sheet import date_of

BLUE, PALE_BLUE, ORANGE, GREY, PALE_GREY = "#1f5f9e", "#a9c6e4", "#c8550f", "#69727d", "#e6e9ed"
RULES: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0.7}
"""The style of the faint lines that values are read by."""

_NAME_WIDTH, _TITLE_WIDTH, _NOTE_WIDTH = 22, 34, 50  # in characters: what fits on a phone
_CJK_FONTS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Arial Unicode MS",
    "WenQuanYi Micro Hei",
)
_TICKS = 5  # more dates would run together
_INCHES = (4.3, 3.5)  # small, so that the text is legible on a phone
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "upsell-mdp",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


def require(value: Any, kind: Any, name: str) -> Any:
    """`value`, or an `InputError` if it is not the `kind` of result that the plot draws."""
    if not isinstance(value, kind):
        raise InputError(f"This plot draws a {name}, not {checks.shown(value)}.")
    return value


def item_of(problem: Problem, product: str | None, among: Sequence[int] = ()) -> int:
    """The place of a promotional product. By default, of that with the most stock `among` some."""
    items = problem.items
    if product is None:
        return max(among or range(len(items)), key=lambda j: items[j].stock)
    names = [each.name for each in items]
    if product not in names:
        advice = suggestion(product, names)
        raise InputError(f'There is no promotional product "{product}". {advice}')
    return names.index(product)


def whose(problem: Problem, item: int) -> str:
    """The start of a note: which product is drawn, if there are several."""
    return f"For {quoted(problem.items[item].name)}. " if problem.items[1:] else ""


def canvas(ax: Axes | None, title: str, note: str = "") -> Axes:
    """`ax`, or new axes, under a title and a smaller note."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {checks.shown(ax)}.")
    heading, lines = "\n".join(_wrapped(title, _TITLE_WIDTH)), _wrapped(note, _NOTE_WIDTH)
    pad = 8 + 11 * len(lines)
    _literal(ax.set_title(heading, loc="left", pad=pad, fontsize=11, fontweight="bold"))
    if lines:
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        _literal(ax.annotate("\n".join(lines), (0, 1), (0, 7), **place, fontsize=9, color=GREY))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def blank(ax: Axes, reason: str) -> Axes:
    """Say why there is nothing to draw."""
    text = textwrap.fill(reason, _TITLE_WIDTH)
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend, by default in rows under the axes."""
    if "loc" not in options:
        drop = ax.transAxes + ScaledTranslation(0, -30 / 72, ax.figure.dpi_scale_trans)
        options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": drop}
    options |= {"frameon": False, "fontsize": 9, "handlelength": 1.3, "columnspacing": 1.1}
    for text in ax.legend(handles, labels, **options).get_texts():
        _literal(text)


def quoted(name: str) -> str:
    """A product's name in quotes: printable, and short enough for a label."""
    text = "".join(each if each.isprintable() else " " for each in name)
    ends = np.cumsum(_widths(text))
    if len(text) and ends[-1] > _NAME_WIDTH:  # like names often differ only at the end
        head, tail = np.searchsorted(ends, [_NAME_WIDTH - 7, ends[-1] - 6], side="right")
        text = f"{text[:head]}…{text[tail:]}"
    return f"“{text}”"


def _widths(text: str) -> list[int]:
    """Each character's width: 2 for a wide one, as in Chinese, and otherwise 1."""
    return [1 + (unicodedata.east_asian_width(each) in ("W", "F")) for each in text]


def _wrapped(text: str, width: int) -> list[str]:
    """Lines of about `width`, with fewer characters in a line if they are wide."""
    return textwrap.wrap(text, width * (len(text) + 1) // (sum(_widths(text)) + 1))


def _literal(text: Text) -> None:
    """Keep `$` and the like as they are, and fall back on a CJK font if one is installed."""
    spare = [] if text.get_text().isascii() else sorted({*_CJK_FONTS} & {*get_font_names()})
    text.set(parse_math=False, usetex=False, fontfamily=[*text.get_fontfamily(), *spare])


def number(value: float) -> str:
    """A tick label, such as 0.05, 1,200, 80k or 5.25M."""
    for size, least, suffix in ((1e9, 1e9, "B"), (1e6, 1e6, "M"), (1e3, 1e4, "k")):
        if abs(value) >= least:
            return f"{value / size:,.8g}{suffix}"
    return f"{round(value, 12) + 0.0:,.8g}"


def label(axis: Axis, text: str, *, whole: bool = False) -> None:
    """Label an axis and give it a few round ticks."""
    axis.set_label_text(text, parse_math=False)
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))


def time_axis(ax: Axes, problem: Problem) -> None:
    """Let the season run from left to right."""
    label(ax.xaxis, "Days left" if problem.days else "Periods left", whole=not problem.days)
    ax.xaxis.set_inverted(True)


def scale(axis: Axis, text: str) -> Any:
    """Label the axis of the values, and rule it. It gives back the axes."""
    label(axis, text)
    axis.grid(**RULES)
    return axis.axes


def count_up(ax: Axes, problem: Problem) -> None:
    """Relabel an axis of the time left with the dates, days or periods of the price sheet."""
    season = problem.season
    is_weekly = season.days and season.days > 3 * 7
    starts = season.reviews or range(1, season.length + 1, 7 if is_weekly else 1)
    ticks = starts[:: math.ceil(len(starts) / _TICKS)]
    labels = [date_of(problem, day) or f"{day:,}" for day in ticks]
    ax.set_xticks([season.length + 1 - day for day in ticks], labels)
    ax.set_xlabel("Day" if season.days else "Period")


def svg_url(plot: Callable[..., Axes], *results: object, calendar: Problem | None = None) -> str:
    """The `plot` of the `results`, as a data URL. With a `calendar`, its time counts up."""
    svg = io.BytesIO()
    # The browser has the fonts. The filter is for this module alone, so it need not be undone.
    warnings.filterwarnings("ignore", "Glyph .* missing", module=__name__)
    with style.context(["default", _STYLE]):
        figure = Figure(_INCHES, layout="constrained")
        ax = plot(*results, figure.subplots())
        if calendar and ax.has_data():
            count_up(ax, calendar)
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
