"""What a network's tables must hold, and what they usually do. Values are in the units of the names."""

from nightflow.datasets.suites.runner import Expectation, between, present

TINY = 1e-12
_PLAUSIBLE_ROUGHNESS = {
    "H-W": (40, 160, "a Hazen-Williams C of {:g}; 40 to 160 is usual"),
    "D-W": (1e-4, 20, "a Darcy-Weisbach roughness of {:g} mm; up to 20 mm is usual"),
    "C-M": (0.005, 0.05, "a Manning n of {:g}; 0.005 to 0.05 is usual"),
}


def _finite(column: str, what: str, low: float | None = None) -> list[Expectation]:
    mend = "Give a finite number" + (" above zero." if low else ".")
    problem = f"has {what} of {{:g}}. {mend}"
    return [present(column, problem), between(column, low, None, problem)]


NODES = (
    *_finite("elevation_m", "an elevation"),
    *_finite("demand_l_s", "a demand"),
    between("elevation_m", -450, 6_000, "lies at {:g} m, which is on no map. Check its units.", "warning"),
    between("demand_l_s", None, 20_000, "draws {:g} L/s, more than a city. Check the flow units.", "warning"),
)
TANKS = (
    *_finite("diameter_m", "a diameter", TINY),
    between("range_m", 0.01, 100, "has {:g} m between its lowest and highest levels. Check them.", "warning"),
)


def pipes(headloss: str) -> tuple[Expectation, ...]:
    low, high, usual = _PLAUSIBLE_ROUGHNESS[headloss]
    return (
        *_finite("length_m", "a length", TINY),
        *_finite("diameter_mm", "a diameter", TINY),
        *_finite("roughness", "a roughness", TINY),
        between("length_m", None, 100_000, "is {:g} m long. Check its units.", "warning"),
        between(
            "diameter_mm", 10, 5_000, "is {:g} mm wide; 10 to 5,000 is usual. Check its units.", "warning"
        ),
        between("roughness", low, high, f"has {usual}. Check it against HEADLOSS in [OPTIONS].", "warning"),
    )
