"""Which T1w goes with a sodium scan."""

from pathlib import Path

from na_pipeline.bids.inheritance import BidsFile, same_value
from na_pipeline.bids.naming import natural_key


def choose_t1w(
    entities: dict[str, str], images: list[BidsFile], n_filtered: int
) -> tuple[Path | None, str, bool]:
    """Choose among a subject's T1w images, of which the filter has removed ``n_filtered``.

    The scan's own session comes first, then images outside any session, then the nearest session
    by the order of the labels, the earlier of two. Among those, the name with the fewest entities
    wins, and then the last run, since a T1w is repeated when the one before was poor.
    Returns the image, a sentence that says why, and whether the user should be warned with it.
    """
    if not images:
        cause = "passes the filter file" if n_filtered else "was found for this subject"
        return None, f"No T1w image {cause}.", True

    session = entities.get("ses", "")
    sessions = {image.entities.get("ses", "") for image in images}
    order = sorted(sessions | {session}, key=natural_key)
    nearest = min(
        sorted(sessions, key=natural_key),
        key=lambda s: (s != session, s != "", abs(order.index(s) - order.index(session))),
    )
    near = [image for image in images if image.entities.get("ses", "") == nearest]
    near.sort(key=lambda image: natural_key(image.path.name))
    plainest = min(near, key=lambda image: len(_kind(image)))
    runs = [image for image in near if _kind(image) == _kind(plainest)]
    last_run = runs[-1].entities.get("run")
    chosen = next(i for i in runs if same_value("run", i.entities.get("run"), last_run))

    if nearest == session:
        where = "of this session" if session else "of this subject"
    else:
        where = f"of session {nearest}" if nearest else "outside the sessions"
    reason = f"{chosen.path.name} is the only T1w {where}."
    if len(near) > 1:
        reason = (
            f"{chosen.path.name} was chosen from the {len(near)} T1w images {where}, by the "
            "plainest name and then the last run. Use --bids-filter-file to choose another."
        )
    if nearest != session:
        reason = f"This scan's session has no T1w, so one from elsewhere is used. {reason}"
    return chosen.path, reason, nearest != session or len(near) > 1


def _kind(image: BidsFile) -> dict[str, str]:
    return {key: value for key, value in image.entities.items() if key not in ("run", "part")}
