"""What a step has noticed, as a code and facts. `na_pipeline.report.wording` puts it into words."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, init=False)
class Finding:
    """A warning whose code stays the same from release to release.

    Parameters
    ----------
    code
        Lower-case words joined by hyphens, such as ``motion-large``.
    **facts
        The numbers and names that its text needs, as plain JSON values.
    """

    code: str
    facts: Mapping[str, Any]

    def __init__(self, code: str, /, **facts: Any) -> None:
        object.__setattr__(self, "code", code)
        object.__setattr__(self, "facts", facts)
