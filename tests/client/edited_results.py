"""Edit a result's phases or points, to test cases that the simulated scan lacks."""

from dataclasses import asdict, replace

from indexsvc.crystal import Phase

PHASES = [
    Phase("nickel", "Fm-3m", (3.52, 3.52, 3.52, 90, 90, 90)),
    Phase("α-Ti\n# GRID: x", "P63/mmc", (2.95, 2.95, 4.69, 90, 90, 120)),
    Phase("=quartz", "P3121", (4.91, 4.91, 5.41, 90, 90, 120)),
    Phase("olivine", "Pnma", (10.2, 6, 4.8, 90, 90, 90)),
]


def with_phases(result, phases, **changes):
    """The result with other phases in its dictionary, and with any other fields replaced."""
    dictionary = result.run["dictionary"] | {"phases": [asdict(phase) | {"entries": 1} for phase in phases]}
    return replace(result, run=result.run | {"dictionary": dictionary}, **changes)


def subset(result, kept):
    """The result at some of its points, which a mask or a slice picks."""
    return replace(result, examples=None, **{name: values[kept] for name, values in result.arrays.items()})


def as_region(result, inside):
    """The result as that of a region, which a mask picks."""
    part = subset(result, inside)
    rows, columns = ([int(values.min()), int(values.max()) + 1] for values in (part.row, part.col))
    region = {"rows": rows, "columns": columns, "points": len(part), "map_shape": list(result.grid.shape)}
    return replace(part, run=part.run | {"region": region})
