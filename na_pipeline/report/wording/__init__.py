"""The text of each finding. The TOML files here map codes to Jinja templates of their facts."""

import tomllib
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from na_pipeline.findings import Finding

_TEXTS = Environment(undefined=StrictUndefined)
_TEXTS.filters["f"] = format  # {{ share | f(".0%") }}


@cache
def catalogue() -> dict[str, str]:
    """Return the template of each code."""
    tables = (path for path in files(__name__).iterdir() if path.name.endswith(".toml"))
    return {k: v for path in tables for k, v in tomllib.loads(path.read_text("utf-8")).items()}


def word(finding: Finding | str) -> str:
    """Return a finding as sentences for the user. The readers' remarks are sentences already."""
    if isinstance(finding, str):
        return finding
    return " ".join(_TEXTS.from_string(catalogue()[finding.code]).render(finding.facts).split())


def sentences(findings: Iterable[Finding | str]) -> tuple[str, ...]:
    """Return the text of each finding, without repeats."""
    return tuple(dict.fromkeys(map(word, findings)))
