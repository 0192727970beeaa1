"""A statement of the paper beside our result. Verdicts are computed, never written down."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple


class Claim(NamedTuple):
    quantity: str
    paper: str
    ours: float | int | str | list[float]
    verdict: Literal["agrees", "differs", "not comparable"]
    note: str = ""

    @property
    def shown(self) -> str:
        values = self.ours if isinstance(self.ours, list) else [self.ours]
        return ", ".join(
            f"{round(value, 8) + 0:.6g}" if isinstance(value, float) else str(value)
            for value in values
        )


def holds(quantity: str, paper: str, ours: Any, agrees: Any, note: str = "") -> Claim:
    """A statement with a test of its own. The note explains a difference."""
    ours = ours.tolist() if hasattr(ours, "tolist") else ours
    if agrees:
        return Claim(quantity, paper, ours, "agrees")
    return Claim(quantity, paper, ours, "differs", note)


def number(quantity: str, paper: str, ours: Any, note: str = "") -> Claim:
    """It agrees if ours rounds to the digits that the paper gives."""
    digits = len(paper.partition(".")[2])
    return holds(quantity, paper, ours, round(float(ours), digits) == float(paper), note)


def word(quantity: str, paper: str, ours: str, note: str = "") -> Claim:
    return holds(quantity, paper, str(ours), ours == paper, note)


def of_their_chain(quantity: str, paper: str, ours: Iterable[float]) -> Claim:
    note = "the paper does not publish its chain or its unit of time; ours is a similar chain."
    return Claim(quantity, paper, list(ours), "not comparable", note)
