"""Columns of numbers with their titles, before it is known what they mean."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np

from spcg.io.errors import FileError, listed, quote
from spcg.io.source import Source

_MAX_SELECTED = 100_000


class Spelling(Enum):
    """How the first lines write the numbers of a column."""

    WHOLE = auto()  # 7
    SHORTEST = auto()  # 7.0
    OTHER = auto()


class FirstRow(Enum):
    """Whether the first row is the 0,1,2 that pandas writes above columns without names."""

    VALUES = auto()
    POSSIBLE_HEADER = auto()  # It reads so, and the rows below have whole numbers too.
    LIKELY_HEADER = auto()  # It reads so, above a column that has none written as whole.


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
    lines : ndarray or None
        The line of the file that each row stood on, if the file has lines.
    """

    values: np.ndarray
    titles: list[str]
    spellings: list[Spelling]
    lines: np.ndarray | None = None
    first_row: FirstRow = FirstRow.VALUES
    texts: tuple[TextColumn, ...] = ()

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        """Return an array as a table without titles, its whole columns spelt as such."""
        are_whole = (array == np.floor(array.real)).all(axis=0)
        return cls(array, [], [Spelling.WHOLE if each else Spelling.OTHER for each in are_whole])

    @cached_property
    def names(self) -> list[str]:
        """The titles as lower-case words."""
        return [as_name(title) for title in self.titles]

    def line_of(self, row: int) -> int | None:
        """Return the line of the file that a row stood on."""
        return None if self.lines is None else int(self.lines[row])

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
        lines = None if self.lines is None else self.lines[1:]
        values, first_row = self.values[1:], FirstRow.VALUES
        return replace(self, values=values, lines=lines, first_row=first_row, texts=texts)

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


def ambiguous_first_row(source: Source, table: Table) -> FileError:
    """Return the error for a first line 0,1,2 that the other lines do not settle."""
    return source.refusal(
        "this line is ambiguous: it may be an entry, or the header that pandas writes",
        "If it is a header, delete it; if it is an entry, write its value with a decimal point",
        table.line_of(0),
    )


def counts_rows(numbers: np.ndarray) -> bool:
    """Tell 0, 1, 2, ... and 1, 2, 3, ..."""
    return any(np.array_equal(numbers, np.arange(len(numbers)) + start) for start in (0, 1))
