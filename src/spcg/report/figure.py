"""What all pictures share: finding Matplotlib, the colours, the look and the saving."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING

from spcg._printable import printable
from spcg.io.output import StrPath, atomic_write, check_output, extension_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOT_EXTENSIONS = (".png", ".svg", ".pdf")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
MUTED, CONTOURS = "#6B7280", "#C3C8D0"


def require_matplotlib() -> None:
    """Raise an error that says how to get Matplotlib, if it is missing."""
    if find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            "Plots and reports need Matplotlib. Install it with: pip install matplotlib",
            name="matplotlib",
        )


def check_picture_paths(
    plot: StrPath | None = None,
    report: StrPath | None = None,
    inputs: Iterable[StrPath | None] = (),
) -> None:
    """Raise, before the work begins, if a wanted plot or report could not be written."""
    taken = list(inputs)
    for path, extensions in ((plot, PLOT_EXTENSIONS), (report, ())):
        if path is not None:
            require_matplotlib()
            check_output(path, extensions, taken)
            taken.append(path)


def new_axes(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (7.0, 4.2)
) -> list["Axes"]:
    """The axes of a new figure of `size` inches, for a file: no window, no pyplot state."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The user's axes, or new ones that pyplot and notebooks will show."""
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def style_axes(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Label the axes and give them the common look."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="#E5E7EB", linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """A user's text as a title or a label, which Matplotlib will not read as a formula."""
    return printable(text).replace("$", r"\$")


def spectrum_label(preconditioner: str) -> str:
    """What to call the spectrum that a preconditioner leaves."""
    return "A" if preconditioner == "none" else f"A with {literal(preconditioner)}"


def figure_of(ax: "Axes") -> "Figure":
    """The whole figure that holds the axes."""
    from matplotlib.figure import Figure

    figure = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def save_figure(ax: "Axes", path: StrPath) -> None:
    """Write the figure that holds the axes, atomically, in the format that the extension names."""
    kind = extension_of(path, PLOT_EXTENSIONS)[1:]
    with atomic_write(path) as stream:
        figure_of(ax).savefig(stream, format=kind, dpi=120)
