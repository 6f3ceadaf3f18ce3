"""How much a file may ask for. Each limit can be set in the environment."""

import os
import re

from spcg._memory import total_bytes
from spcg.io.errors import FileError, quote

# Small files of equal numbers compress without bound, so the ratio applies only beyond this.
FREE_EXPANSION = 512 << 20
FREE_EXPANSION_IF_SLOW = 16 << 20  # For text that Python takes apart.


def max_memory() -> int:
    """Return the bytes that the contents of a file may take: by default, all there are."""
    return _setting("SPCG_MAX_MEMORY") or total_bytes()


def max_expansion() -> int:
    """Return how many times its own size a compressed file may grow to."""
    return _setting("SPCG_MAX_EXPANSION") or 200


def max_line() -> int:
    """Return the bytes that one line, or the comments at the head of a file, may take."""
    return _setting("SPCG_MAX_LINE") or 64 << 20


def in_units(size: float) -> str:
    """Spell a number of bytes for a message."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def _setting(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    if not text:
        return None
    match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) *(?:([KMGT])I?)?B?", text.upper())
    value = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
    if value < 1:
        raise FileError(
            f"{variable} is {quote(text)}, which is not a limit. "
            "Set it to a positive number, such as 500 or 8G, or unset it."
        )
    return value
