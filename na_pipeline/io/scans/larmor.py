"""The field strength and the nucleus that a resonance frequency points to."""

SODIUM, PROTON, UNKNOWN = "23Na", "1H", "another nucleus"
FIELD_STRENGTH_T = (0.04, 25.0)
# The commoner come first: on some scanners 129Xe lies within 1% of sodium, and 7Li of 31P.
MHZ_PER_TESLA = {
    SODIUM: 11.262,
    PROTON: 42.577,
    "31P": 17.235,
    "2H": 6.536,
    "7Li": 16.547,
    "13C": 10.708,
    "17O": 5.774,
    "19F": 40.078,
    "35Cl": 4.176,
    "39K": 1.989,
    "129Xe": 11.777,
}
# Scanners state a nominal field, such as 3 T for 2.89 T, which lowers the ratio by up to 4%.
_RATIO = (0.959, 1.008)
_PROTON_RATIO = (0.951, 1.022)
_USUAL_TESLA = (1.5, 3.0, 7.0)
_RARE_TESLA = (0.55, 4.0, 4.7, 9.4, 10.5, 11.7)


def nucleus_at(mhz: float, tesla: float | None) -> str | None:
    """Name the nucleus of a frequency. Without the field, those of known scanners are tried."""
    for name, rate in MHZ_PER_TESLA.items():
        low, high = _PROTON_RATIO if name == PROTON else _RATIO
        fields = (tesla,) if tesla else _USUAL_TESLA + _RARE_TESLA * (name in (SODIUM, PROTON))
        if any(low <= mhz / (rate * field) <= high for field in fields):
            return name
    return UNKNOWN if tesla else None


def field_strength_t(tesla: float | None, mhz: float | None, nucleus: str | None) -> float | None:
    """Return the stated field, or else the one at which the nucleus has that frequency."""
    if tesla or not mhz:
        return tesla or None
    # Many headers keep the frequency of protons, whatever was measured.
    name = PROTON if nucleus_at(mhz, None) == PROTON else nucleus or SODIUM
    return round(mhz / MHZ_PER_TESLA[name], 3) if name in MHZ_PER_TESLA else None
