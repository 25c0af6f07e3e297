"""Which effects of B1 and T1 are divided out. This module stays light, for the parser."""

from dataclasses import dataclass

from na_pipeline.errors import UsageError
from na_pipeline.settings import check_choices, refuse, setting

T1_RANGE_MS = (1.0, 200.0)  # catches seconds, and the T1 of protons


@dataclass(frozen=True)
class CorrectionSettings:
    """The fields' metadata are the argparse keywords of the flags of the same names."""

    transmit_correction: str = setting(
        "off",
        "correct for the actual flip angle, from a TB1map or a TB1DAM pair in fmap/",
        choices=("off", "map"),
    )
    receive_correction: str = setting(
        "auto",
        "divide by the receive sensitivity: auto uses a sodium RB1COR pair in fmap/ if there is "
        "one, map needs an RB1map or such a pair, reciprocity takes the transmit map",
        choices=("auto", "off", "map", "reciprocity"),
    )
    saturation_correction: str = setting(
        "off",
        "correct for incomplete T1 recovery, from RepetitionTime and FlipAngle",
        choices=("off", "on"),
    )
    t1_fluid_ms: float = setting(60.0, "sodium T1 of CSF and vitreous", type=float, metavar="MS")
    t1_tissue_ms: float = setting(35.0, "sodium T1 of tissue", type=float, metavar="MS")
    t1_phantom_ms: float | None = setting(
        None, "sodium T1 of reference tubes (default: that of fluid)", type=float, metavar="MS"
    )

    def __post_init__(self) -> None:
        check_choices(self)
        low, high = T1_RANGE_MS
        for name in ("t1_fluid_ms", "t1_tissue_ms", "t1_phantom_ms"):
            if (value := getattr(self, name)) != getattr(CorrectionSettings, name):
                if not low <= value <= high:
                    refuse(self, name, f"the T1 of sodium in ms, from {low:g} to {high:g}")
                if not self.saturation:
                    refuse(self, name, "left out unless --saturation-correction is on")
        if self.receive_correction == "reciprocity" and not self.transmit:
            raise UsageError(
                "--receive-correction reciprocity uses the transmit map: "
                "add --transmit-correction map."
            )

    @property
    def transmit(self) -> bool:
        """Whether the flip angle comes from a map."""
        return self.transmit_correction != "off"

    @property
    def saturation(self) -> bool:
        """Whether T1 recovery counts as incomplete."""
        return self.saturation_correction != "off"

    @property
    def any(self) -> bool:
        """Whether any correction is demanded, whatever the dataset holds."""
        return self.transmit or self.saturation or self.receive_correction not in ("auto", "off")
