"""The decay that is assumed where a scan cannot measure it. This module stays light."""

from dataclasses import dataclass, field
from typing import Any

from na_pipeline.errors import UsageError

T2STAR_RANGE_MS = (0.2, 200.0)  # catches seconds


def _flag(default: Any, text: str, **parsing: Any) -> Any:
    return field(default=default, metadata={"help": text, "type": float, **parsing})


@dataclass(frozen=True)
class DecaySettings:
    """The fields' metadata are the argparse keywords of the flags of the same names."""

    t2star_tissue_ms: tuple[float, float] = _flag(
        (3.6, 25.0), "short and long T2* of brain tissue", nargs=2, metavar=("SHORT", "LONG")
    )
    short_fraction: float = _flag(
        0.6, "share of the short T2* in tissue and in gel", metavar="FRACTION"
    )
    t2star_fluid_ms: float = _flag(55.0, "T2* of CSF and vitreous", metavar="MS")
    t2star_tubes_ms: tuple[float, float] = _flag(
        (7.0, 28.0),
        "short and long T2* of the tubes; for saline give that of fluid twice",
        nargs=2,
        metavar=("SHORT", "LONG"),
    )

    def __post_init__(self) -> None:
        low, high = T2STAR_RANGE_MS
        for name in ("t2star_tissue_ms", "t2star_tubes_ms"):
            object.__setattr__(self, name, tuple(sorted(getattr(self, name))))
        for name, count in (
            ("t2star_tissue_ms", 2),
            ("t2star_fluid_ms", 1),
            ("t2star_tubes_ms", 2),
        ):
            value = getattr(self, name)
            times = value if count > 1 else (value,)
            if len(times) != count or not all(low <= time <= high for time in times):
                raise UsageError(
                    f"--{name.replace('_', '-')} takes {count} T2* in ms, from {low:g} to "
                    f"{high:g}, not {' '.join(map(str, times))}."
                )
        if not 0 <= self.short_fraction <= 1:
            raise UsageError(f"--short-fraction must be from 0 to 1, not {self.short_fraction}.")
