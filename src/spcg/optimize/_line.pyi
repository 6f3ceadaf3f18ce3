from numpy.typing import NDArray

from spcg.optimize.objective import Objective

class UnboundedError(Exception): ...

class Point:
    x: NDArray
    f: float
    g: NDArray
    largest: float
    square: float
    is_finite: bool
    def __init__(self, x: NDArray, f: float, g: NDArray, largest: float, square: float) -> None: ...

class SearchDirection:
    d: NDArray
    slope: float
    square: float
    guess: float
    beta: float
    is_restart: bool
    is_scaled: bool
    keeps_guess: bool
    descends: bool
    def __init__(
        self,
        d: NDArray,
        slope: float,
        square: float,
        guess: float,
        *,
        is_scaled: bool = ...,
        keeps_guess: bool = ...,
    ) -> None: ...

class Step:
    start: Point
    direction: SearchDirection
    t: float
    end: Point
    slope: float
    overlap: float
    dy: float
    def is_above_rounding(self, magnitude: float) -> bool: ...
    def is_quadratic(self, tolerance: float) -> bool: ...

class Line:
    values: dict[float, float]
    slopes: dict[float, float]
    guess: float
    iteration: int
    is_scaled: bool
    is_restart: bool
    keeps_guess: bool
    magnitude: float
    minimiser: float | None
    def __init__(self, f: float, slope: float, guess: float, iteration: int) -> None: ...
    def value(self, t: float) -> float: ...
    def slope(self, t: float) -> float: ...
    def decreases(self, t: float, c1: float) -> bool: ...
    def curvature(self) -> float: ...
    def lowest(self) -> float: ...
    def ends_at_domain_boundary(self) -> bool: ...
    def _value(self, t: float) -> float: ...
    def _slope(self, t: float) -> float: ...

class Ray(Line):
    objective: Objective
    start: Point
    direction: SearchDirection
    def __init__(
        self, objective: Objective, start: Point, direction: SearchDirection, iteration: int
    ) -> None: ...
    def x(self, t: float) -> NDArray: ...
    def step(self, t: float) -> Step | None: ...
    def finite_step(self, t: float) -> Step | None: ...
    def record_lowest(self, taken: float = ...) -> None: ...
    def _store_step(self, t: float, x: NDArray, source: NDArray, g: NDArray) -> float: ...
