"""The picture of why conditioning matters: each method's path across the level sets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spcg.diagnostics.paths import Paths, trace_paths
from spcg.diagnostics.theory import CLASSICAL_METHODS
from spcg.report.convergence import method_colours
from spcg.report.figure import CONTOURS, axes_or_new, require_matplotlib, style_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_level_sets(
    A: Any,
    b: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    *,
    methods: Sequence[str] = CLASSICAL_METHODS,
    steps: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the level sets of ½xᵀAx − bᵀx, and the first `steps` of each method across them.

    With two real unknowns the axes are those unknowns. With more, the picture is the plane
    through the solution that the eigenvectors of λmin and λmax span, and the paths are projected
    on it; unless `x0` is given they start within it, and so stay there. The other arguments are
    those of `spcg.compare`.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> ax = spcg.report.plot_level_sets(np.diag([1.0, 30.0]), [0, 0], x0=[30, 1])
    >>> ax.get_xlabel()
    'x₁'
    """
    require_matplotlib()
    paths = trace_paths(A, b, x0, methods, steps)
    ax = axes_or_new(ax)
    colours = method_colours(list(paths.points))
    for method, points in paths.points.items():
        ax.plot(*points.T, "o-", color=colours[method], markersize=3, linewidth=1.1, label=method)
    start = next(iter(paths.points.values()))[0]
    ax.plot(*start, "o", color="black", markersize=6, label="start")
    ax.plot(*paths.centre, "*", color="black", markersize=11, label="solution")
    _draw_ellipses(ax, paths)
    ax.legend(fontsize="small", edgecolor="none", framealpha=0.9)
    if paths.projected:
        style_axes(ax, "Error along the eigenvector of λmin", "Error along that of λmax")
    else:
        style_axes(ax, "x₁", "x₂")
    ax.grid(False)
    return ax


def _draw_ellipses(ax: "Axes", paths: Paths) -> None:
    """Frame the paths and fill the frame with level sets."""
    points = np.vstack([*paths.points.values(), paths.centre])
    low, high = points.min(axis=0), points.max(axis=0)
    half = 0.7 * (high - low)
    half = np.maximum(half, half.max() * (1e-9 if paths.projected else 0.5) or 1)
    x, y = np.meshgrid(*np.linspace((low + high) / 2 - half, (low + high) / 2 + half, 300).T)
    offsets = np.stack([x, y], axis=-1) - paths.centre
    form = paths.hessian / np.abs(paths.hessian).max()
    distance = np.sqrt(np.einsum("...i,ij,...j", offsets, form, offsets).clip(0))
    levels = distance.max() * np.linspace(0, 1, 14)[1:] ** 1.7
    ax.contour(x, y, distance, levels, colors=CONTOURS, linewidths=0.7, zorder=1)
    if not paths.projected:
        ax.set_aspect("equal")  # So that the gradient is seen to be normal to the contours.
