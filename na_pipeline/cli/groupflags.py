"""The flags of the group level."""

from typing import Any


def add_group_flags(add: Any) -> None:
    """Add the flags that ask a question of a cohort."""
    add(
        "--model",
        metavar="FORMULA",
        help="columns of participants.tsv or of the sessions files whose effects to test, as in "
        "'group + age + sex' or 'group * session_id'; the first is the study's question",
    )
    add(
        "--controls",
        metavar="COLUMN=LEVEL",
        help="the scans against which the others get z-scores, as in group=HC; "
        "also the model's reference level",
    )
    add(
        "--group-by",
        metavar="COLUMN",
        help="the column to plot by (default: the model's first, that of the controls, or group)",
    )
