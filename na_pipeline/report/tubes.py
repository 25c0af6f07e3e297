"""The figure of the tubes' signal against their concentration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def tube_line(details: Mapping[str, Any]) -> Figure | None:
    """Plot each tube and the fitted line; None if the scale did not come from tubes.

    Parameters
    ----------
    details
        The section ``Calibration`` of a scan's record.
    """
    if not (details.get("FittedConcentration") and details.get("Factor")):
        return None
    known, fitted = (np.array(details[key]) for key in ("Concentration", "FittedConcentration"))
    factor, offset = details["Factor"], details.get("Offset", 0.0)
    # Not from "Signals", which the records of earlier versions lack.
    signals = (fitted - offset) / factor
    span = np.array([0, 1.15 * max(known.max(), fitted.max())])
    figure = Figure(figsize=(4.6, 2.9), dpi=100)
    figure.subplots_adjust(left=0.18, right=0.97, bottom=0.18, top=0.92)
    axes = figure.add_subplot(xlabel="Given concentration (mmol/L)", ylabel="Signal", xlim=span)
    axes.plot(span, (span - offset) / factor, color="#777777", label="Fitted line")
    axes.plot(known, signals, "o", color="#d55e00", label="Tubes")
    axes.set_ylim(bottom=min(0, -offset / factor))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    return figure
