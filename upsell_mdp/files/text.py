"""Reading the bytes of a file, and decoding them as text."""

from pathlib import Path

from upsell_mdp.errors import InputError
from upsell_mdp.files.atomic import PathLike


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """The text of a file."""
    try:
        return Path(path).read_bytes().decode(encoding or "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
