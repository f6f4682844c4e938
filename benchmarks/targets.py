"""A table of work, each row with a peer and a target."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from benchmarks.harness import NotRunError, Timing, duration, print_row


class Outcome(NamedTuple):
    """Our timing and the peer's, whether the target is met, and the answers."""

    ours: Timing
    theirs: Timing | None
    is_met: bool
    agreement: str
    agrees: bool


#: The work, the peer, the target, and what measures them.
Row = tuple[str, str, str, Callable[[], Outcome]]


def peer(module: str) -> ModuleType:
    """Raises NotRunError if it is not installed."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise NotRunError(f"{error.name} is not installed") from None


def run(rows: list[Row], only: str) -> bool:
    """Print the table, and return whether all answers agreed. A missed target is only shown."""
    measures = ["mnpbridge", "Peer's time", "Ratio", "Peak MB, ours and peer's"]
    print_row(["Work", "Peer", *measures, "Answers", "Target", "Verdict"], True)
    agreed = True
    for work, other, target, measure in (each for each in rows if only in each[0]):
        try:
            ours, theirs, is_met, agreement, agrees = measure()
        except NotRunError as reason:
            print_row([work, other, "", "", "", "", "", target, f"not run: {reason}"])
            continue
        cells = [duration(ours.seconds), "", "", f"{ours.megabytes:,.0f}"]
        if theirs:
            ratio = theirs.seconds / ours.seconds
            cells[1] = duration(theirs.seconds)
            cells[2] = f"{ratio:,.{int(ratio < 10)}f} ×" if agrees else ""
            cells[3] += f", {theirs.megabytes:,.0f}"
        verdict = ("met" if is_met else "MISSED") if agrees else "DISAGREE"
        print_row([work, other, *cells, agreement, target, verdict])
        agreed &= agrees
    return agreed
