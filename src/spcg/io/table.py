"""Columns of numbers with their titles, before it is known what they mean."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np

from spcg.io.errors import listed, quote
from spcg.io.source import Source

_MAX_SELECTED = 100_000


class Spelling(Enum):
    """How the first lines write the numbers of a column."""

    WHOLE = auto()  # 7
    SHORTEST = auto()  # 7.0
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class TextColumn:
    """A column without numbers: its place in the file from 0, its title, and a cell a row."""

    place: int
    title: str
    cells: list[str]


def as_name(title: str) -> str:
    """Return a title as lower-case words: "Node_ID" is "node id"."""
    return " ".join(re.findall(r"[^\W_]+", title.lower()))


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, before it is known what they mean.

    Attributes
    ----------
    titles : list of str
        The header's cell above each column, or nothing if there is no such header.
    lines : ndarray
        The line of the file that each row stood on.
    begins_whole : bool
        Whether the first row begins with a number written as whole, and those after it do not.
    """

    values: np.ndarray
    titles: list[str]
    spellings: list[Spelling]
    lines: np.ndarray
    begins_whole: bool
    texts: tuple[TextColumn, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        """The titles as lower-case words."""
        return [as_name(title) for title in self.titles]

    def line_of(self, row: int) -> int:
        """Return the line of the file that a row stood on."""
        return int(self.lines[row])

    def title_of(self, column: int) -> str:
        """Return what a message calls a column."""
        title = self.titles[column] if self.titles else ""
        return f"column {quote(title) if title else column + 1}"

    def selected(self, source: Source) -> list[int]:
        """Return the columns that the next selector lists."""
        return select_columns(source, self.values.shape[1], self.titles)

    def without_first_row(self) -> Self:
        """Return the table less its first row."""
        texts = tuple(replace(text, cells=text.cells[1:]) for text in self.texts)
        return replace(self, values=self.values[1:], lines=self.lines[1:], texts=texts)

    def without_first_column(self) -> Self:
        """Return the table less its first column."""
        values, titles, spellings = self.values[:, 1:], self.titles[1:], self.spellings[1:]
        return replace(self, values=values, titles=titles, spellings=spellings)


def select_columns(source: Source, width: int, titles: list[str]) -> list[int]:
    """Take a selector that lists columns, each by its title or its number from 1."""
    selector = source.selectors[0]
    numbers = [str(k + 1) for k in range(min(width, _MAX_SELECTED))]
    known = {key: k for keys in (numbers, titles) for k, key in enumerate(keys) if key}
    wanted = [selector] if selector in known else selector.split(",")
    if unknown := [key for key in wanted if key not in known]:
        has = f"{listed(titles)}, or 1 to {width}" if titles else f"1 to {width}"
        raise source.refusal(
            f"there is no column {quote(unknown[0])}: the columns are {has}",
            f"For the last, {source.offer([str(width)])}",
        )
    source.take_selector()
    return [known[key] for key in wanted]


def counts_rows(numbers: np.ndarray) -> bool:
    """Tell 0, 1, 2, ... and 1, 2, 3, ..."""
    return any(np.array_equal(numbers, np.arange(len(numbers)) + start) for start in (0, 1))
