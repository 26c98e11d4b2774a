"""The outcome of one check."""

from dataclasses import dataclass

HOLDS, FAILS, NOT_APPLICABLE = "holds", "fails", "does not apply"


@dataclass(frozen=True)
class Finding:
    """`status` is "holds", "fails" or "does not apply"."""

    name: str
    status: str
    detail: str


def finding(name: str, holds: object, detail: str) -> Finding:
    """The finding for a check that was made."""
    return Finding(name, HOLDS if holds else FAILS, detail)
