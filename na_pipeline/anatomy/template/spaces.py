"""The spaces that maps can be written in. This module stays light, as the parser reads it."""

from collections.abc import Iterable
from dataclasses import dataclass

from na_pipeline.errors import UsageError

SPACE = "MNI152NLin2009cSym"
USUAL_MM = 2
BUNDLED_ATLAS = "CerebrA"
_RESOLUTIONS = {"res-1": 1, "res-01": 1, "res-2": 2, "res-02": 2}


@dataclass(frozen=True)
class Spaces:
    """Where maps are written besides the sodium grid.

    Attributes
    ----------
    t1w
        On the grid of the T1w.
    standard_mm
        The voxel sizes in `SPACE`. The group level reads `USUAL_MM`, which thus always comes first.
    """

    t1w: bool = True
    standard_mm: tuple[int, ...] = ()


def parse_spaces(words: Iterable[str]) -> Spaces:
    """Read the values of ``--output-spaces``, which are spelled as for fMRIPrep."""
    t1w, sizes = False, set()
    for word in " ".join(words).replace(",", " ").split():
        name, *modifiers = word.lower().split(":")
        if name == SPACE.lower() and set(modifiers) <= set(_RESOLUTIONS):
            sizes |= {USUAL_MM, *(_RESOLUTIONS[modifier] for modifier in modifiers)}
        elif name == SPACE.lower():
            raise UsageError(f"--output-spaces {word}: {SPACE} takes :res-1 or :res-2 only.")
        elif name not in ("t1w", "anat", "sodium"):
            other = " The other MNI templates differ from it." if name.startswith("mni") else ""
            raise UsageError(
                f"--output-spaces {word}: this space is not available. Choose from sodium, T1w "
                f"and {SPACE}, the only template that is installed.{other}"
            )
        elif modifiers:
            raise UsageError(f"--output-spaces {word}: only {SPACE} has a choice of resolution.")
        else:
            t1w |= name != "sodium"
    return Spaces(t1w, tuple(sorted(sizes, reverse=True)))
