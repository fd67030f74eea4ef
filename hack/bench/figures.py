from dataclasses import dataclass

RUNS = 5


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    target: float | None = None
    """The most that it may be."""
    detail: str = ""

    @property
    def is_missed(self):
        return self.target is not None and self.value > self.target

    def __str__(self):
        verdict = "MISSED" if self.is_missed else "met"
        target = "" if self.target is None else f"target {self.target:g}: {verdict}"
        return f"{self.name:<36}{self.value:>8.2f} {self.unit:<10}{target:<20}{self.detail}"
