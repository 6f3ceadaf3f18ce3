"""Pictures of `spcg.optimize.minimize` at work."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spcg.io.output import StrPath
from spcg.optimize.arguments import unknown_name
from spcg.optimize.history import History
from spcg.report.figure import (
    CONTOURS,
    PALETTE,
    axes_or_new,
    figure_of,
    literal,
    new_axes,
    save_figure,
    style_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each field of a History: its label, and whether its scale is logarithmic.
QUANTITIES = {
    "fun": ("f − lowest f", True),
    "gradient_norm": ("‖g‖", True),
    "step": ("Step t", True),
    "beta": ("β", False),
    "cos_theta": ("cos θ", True),
    "descent": ("−gᵀd / ‖g‖²", True),
    "zoutendijk": ("Σ cos²θ ‖g‖²", False),
    "gradient_sum": ("Σ ‖g‖⁴ / ‖d‖²", False),
}
GRID = 150


def plot_history(results: Any, quantity: str = "gradient_norm", ax: "Axes | None" = None) -> "Axes":
    """Draw one field of a minimisation's history against the iteration.

    Parameters
    ----------
    results : OptimizeResult, or a mapping from labels to them
        From ``minimize(..., history=True)``.
    quantity : str
        "fun" (less the lowest f of any run), "gradient_norm", "step", "beta", "cos_theta",
        "descent", "zoutendijk" or "gradient_sum".

    Examples
    --------
    >>> import spcg
    >>> wood = spcg.optimize.problems.wood()
    >>> result = spcg.optimize.minimize(wood.fun, wood.x0, jac=wood.jac, history=True)
    >>> spcg.report.plot_history(result, "cos_theta").get_ylabel()
    'cos θ'
    """
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, QUANTITIES)
    histories, (label, is_logarithmic) = _histories(results), QUANTITIES[quantity]
    ax = axes_or_new(ax)
    lowest = min(history.fun.min() for history in histories.values()) if quantity == "fun" else 0
    for at, (name, history) in enumerate(histories.items()):
        values = getattr(history, quantity) - lowest
        if is_logarithmic:
            values = np.where(values > 0, values, np.nan)
        marker = "." if len(values) <= 50 else ""
        ax.plot(values, marker=marker, linewidth=1.1, label=name, **_style(at))
    if is_logarithmic and any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    lengths = [len(history.fun) for history in histories.values()]
    if max(lengths) > 30 * min(lengths):  # or the quick runs would be squeezed against the axis
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=0)
    else:
        ax.locator_params(axis="x", integer=True)
    _legend(ax, histories)
    return style_axes(ax, "Iteration", label)


def plot_iterates(fun: Callable, results: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the level sets of a function of two unknowns, and the iterates' path across them.

    `results` is as for `plot_history`.

    Examples
    --------
    >>> import spcg
    >>> valley = spcg.optimize.problems.rosenbrock()
    >>> result = spcg.optimize.minimize(valley.fun, valley.x0, jac=valley.jac, history=True)
    >>> spcg.report.plot_iterates(valley.fun, result).get_xlabel()
    'x₁'
    """
    histories = _histories(results)
    paths = [h.x for h in histories.values() if h.x is not None and h.x.shape[1] == 2]
    if len(paths) < len(histories):
        raise ValueError("Level sets need a function of two unknowns. Use plot_history.")
    ax = axes_or_new(ax)
    for at, (name, path) in enumerate(zip(histories, paths, strict=True)):
        ax.plot(*path.T, marker=".", markersize=4, linewidth=1, label=name, **_style(at))
    ax.plot(*paths[0][0], "o", color="black", markersize=5)

    points = np.vstack(paths)
    low, high = points.min(axis=0), points.max(axis=0)
    middle, half = (low + high) / 2, 0.6 * (high - low).max() or 1
    x, y = np.meshgrid(*np.linspace(middle - half, middle + half, GRID).T)
    with np.errstate(all="ignore"):
        f = np.array([_value(fun, point) for point in np.column_stack([x.ravel(), y.ravel()])])
    if np.isfinite(f).any():
        levels = np.unique(np.quantile(f[np.isfinite(f)], np.linspace(0.05, 0.97, 14) ** 2))
        heights = np.ma.masked_invalid(f.reshape(x.shape))
        ax.contour(x, y, heights, levels, colors=CONTOURS, linewidths=0.7, linestyles="-", zorder=1)
    _legend(ax, histories)
    style_axes(ax, "x₁", "x₂").grid(False)
    ax.set_aspect("equal")  # so that the gradient is seen to be normal to the contours
    return ax


def save_overview(path: StrPath, title: str, fun: Callable, results: Mapping[str, Any]) -> None:
    """Write six panels of history. With two unknowns, the level sets replace the last."""
    axes = new_axes(3, 2, size=(12, 7))
    quantities = ["fun", "gradient_norm", "step", "beta", "cos_theta", "zoutendijk"]
    if len(next(iter(results.values())).x) == 2:
        plot_iterates(fun, results, axes[-1])
        quantities.pop()
    for ax, quantity in zip(axes, quantities, strict=False):
        plot_history(results, quantity, ax)
    for ax in axes:
        if legend := ax.get_legend():
            legend.remove()
    figure = figure_of(axes[0])
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=7, frameon=False)
    figure.suptitle(literal(title))
    save_figure(axes[0], path)


def _histories(results: Any) -> dict[str, History]:
    is_one = not isinstance(results, Mapping) or "nit" in results
    histories = {
        literal(name): getattr(result, "history", result)
        for name, result in ({"": results} if is_one else results).items()
    }
    if not histories or not all(isinstance(history, History) for history in histories.values()):
        raise ValueError("There is no history to draw. Call minimize with history=True.")
    return histories


def _style(at: int) -> dict[str, Any]:
    return {"color": PALETTE[at % len(PALETTE)], "linestyle": "-" if at < len(PALETTE) else "--"}


def _legend(ax: "Axes", histories: Mapping[str, History]) -> None:
    if any(histories):
        ax.legend(fontsize="small", edgecolor="none", framealpha=0.9, loc="upper right")


def _value(fun: Callable, x: np.ndarray) -> float:
    try:
        return float(np.asarray(fun(x)).item())
    except ArithmeticError:
        return np.nan
