"""How the search for a posterior's mode ended. It needs no PyTorch, so that a gate can ask."""

from typing import Literal

Status = Literal["converged", "out of rounds", "stalled"]


def doubt_about(status: Status) -> str | None:
    """What to tell of a fit that did not converge, with the remedy."""
    if status == "converged":
        return None
    ending = "stalled" if status == "stalled" else "ran out of rounds"
    return (
        f"The fit {ending} before it converged, so its returns and their intervals may be wrong. "
        "Look for a test or a belief that contradicts the history, or for a column in another unit."
    )
