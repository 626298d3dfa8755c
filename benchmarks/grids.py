"""Square grids of any size, as `.inp` text. A grid is the most looped that a flat network can be."""

import numpy as np

_HOMES = ".4 .3 .3 .3 .4 .7 1.3 1.8 1.6 1.2 1.1 1.1 1.2 1.1 1 1 1.1 1.3 1.5 1.4 1.2 1 .8 .5"
_WORKS = ".2 .2 .2 .2 .2 .2 .2 1 2 2 2 2 2 2 2 2 2 1 .2 .2 .2 .2 .2 .2"


def _cells(side: int) -> list[tuple[int, int]]:
    return [(x, y) for x in range(side) for y in range(side)]


def _streets(side: int) -> list[tuple[str, bool]]:
    """Each pipe's id and ends, and whether it lies on every twentieth street."""
    return [
        (f"P{x}_{y}_{dx} J{x}_{y} J{x + dx}_{y + dy}", (x if dy else y) % 20 == 0)
        for x, y in _cells(side)
        for dx, dy in ((0, 1), (1, 0))
        if max(x + dx, y + dy) < side
    ]


def plain_grid(side: int) -> str:
    """Equal pipes and demands, fed by gravity from one corner."""
    return "\n".join(
        [
            "[JUNCTIONS]",
            *(f"J{x}_{y} 0 0.01 DAY" for x, y in _cells(side)),
            "[RESERVOIRS]\nR 80\n[PIPES]\nMAIN R J0_0 10 1500 120",
            *(f"{street} 100 400 120" for street, _ in _streets(side)),
            "[PATTERNS]\nDAY 0.5 1 1.5\n[OPTIONS]\nUNITS LPS\n",
        ]
    )


def pumped_grid(side: int, node_l_s: float = 0.01) -> str:
    """Mixed pipes and demands, with leaks.

    A pump, a tank that switches it and a PRV stand at three corners.
    """
    random, last, total_l_s = np.random.default_rng(1), side - 1, side**2 * node_l_s
    junctions = [
        f"J{x}_{y} {random.uniform(0, 15):.1f} {random.uniform(0, 2 * node_l_s):.4f} "
        + ("HOMES" if x < side / 2 else "WORKS")
        for x, y in _cells(side)
    ]
    pipes = [
        f"{street} {random.uniform(5, 200):.0f} {600 if main else random.choice([80, 100, 150, 300])} 120"
        for street, main in _streets(side)
    ]
    return "\n".join(
        [
            "[JUNCTIONS]\nINLET 0 0",
            *junctions,
            f"[RESERVOIRS]\nWELL 10\nLAKE 100\n[TANKS]\nT 55 3 0 6 {2 * total_l_s**0.5:.1f} 0",
            f"[PIPES]\nRISER T J{last}_{last} 100 600 120\nTRUNK LAKE INLET 100 600 120",
            *pipes,
            f"[PUMPS]\nPUMP WELL J0_0 HEAD DUTY\n[VALVES]\nPRV INLET J0_{last} 500 PRV 50",
            f"[CURVES]\nDUTY {1.2 * total_l_s:g} 55",
            "[CONTROLS]\nLINK PUMP CLOSED IF NODE T ABOVE 5.5\nLINK PUMP OPEN IF NODE T BELOW 1",
            "[EMITTERS]",
            *(f"J{x}_{y} {node_l_s / 50:g}" for x, y in _cells(side)),
            f"[PATTERNS]\nHOMES {_HOMES}\nWORKS {_WORKS}\n[OPTIONS]\nUNITS LPS\n",
        ]
    )
