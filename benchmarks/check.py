"""How the time and memory of `nightflow check` grow with the size of a model."""

from pathlib import Path

from cases import Row
from commands import NIGHTFLOW, bench
from grids import plain_grid, pumped_grid

SIDES = (3, 100, 317)  # the smallest costs only the start-up


def measure(public: Path) -> list[Row]:
    rows: list[Row] = []
    with bench() as run:
        for name, grid in (("plain", plain_grid), ("pumped", pumped_grid)):
            for side in SIDES:
                (run.folder / f"{name}{side}.inp").write_text(grid(side))
            costs = run.best(
                *([*NIGHTFLOW, "check", f"{name}{side}.inp"] for side in SIDES), watch_memory=True
            )
            for unit, values in (
                ("s", [one.seconds for one in costs]),
                ("MB", [one.peak_mb for one in costs]),
            ):
                start_up, small, large = values
                shown = (f"{value:.{int(unit == 's')}f} {unit}" for value in values)
                rows.append(
                    {
                        "grid": name,
                        **dict(zip(("9 nodes", "10,000 nodes", "100,000 nodes"), shown, strict=True)),
                        "ratio": f"{large / small:.1f}",
                        "ratio, start-up aside": f"{(large - start_up) / (small - start_up):.1f}",
                    }
                )
    return rows
