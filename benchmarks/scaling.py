"""Time and memory against the numbers of cases, terms and classes."""

from matplotlib.figure import Figure

from benchmarks.harness import ROOT, duration, in_python, print_row
from benchmarks.tasks import fit
from mnpbridge.display.plots import COLOURS

_SERIES = {
    "Cases n (p = 10, L = 3)": {10**k: (10**k, 10, 3) for k in range(3, 8)},
    "Terms p (n = 100, L = 3)": {10**k: (100, 10**k, 3) for k in range(1, 5)},
    "Classes L (n = 2,000, p = 5)": {count: (2000, 5, count) for count in (2, 3, 4, 5, 10, 20)},
}
_METHODS = {"ep": "EP", "pfm": "PFM-B"}


def run(only: str = "") -> bool:
    """Print the tables, and draw docs/scaling.png."""
    figure = Figure((10, 5.6), layout="constrained")
    panels = figure.subplots(2, len(_SERIES), sharex="col").T
    for (name, sizes), (times, memory) in zip(_SERIES.items(), panels, strict=True):
        print_row([name, *(f"{size:,}" for size in sizes)], True)
        for (method, label), colour, marker in zip(_METHODS.items(), COLOURS, "os", strict=False):
            found = [
                in_python(fit, *shape, {"method": method}, repeats=5) for shape in sizes.values()
            ]
            print_row(
                [label, *(f"{duration(each.seconds)}, {each.megabytes:,.0f} MB" for each in found)]
            )
            times.loglog(
                list(sizes),
                [each.seconds for each in found],
                marker + "-",
                color=colour,
                label=label,
            )
            memory.loglog(
                list(sizes), [each.megabytes for each in found], marker + "-", color=colour
            )
        times.set(ylabel="Seconds")
        memory.set(xlabel=name, ylabel="Peak memory, MB", ylim=(100, 10_000))
    memory.set_xticks(list(sizes), map(str, sizes))
    memory.set_xticks([], minor=True)
    panels[0, 0].legend(frameon=False)
    figure.savefig(ROOT / "docs/scaling.png", dpi=100)
    return True
