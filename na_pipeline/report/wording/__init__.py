"""The text of each finding. The TOML files here map codes to Jinja templates of their facts."""

import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from na_pipeline.findings import Finding
from na_pipeline.io.tables import label


@cache
def catalogue() -> dict[str, str]:
    """Return the template of each code."""
    tables = (path for path in files(__name__).iterdir() if path.name.endswith(".toml"))
    return {k: v for path in tables for k, v in tomllib.loads(path.read_text("utf-8")).items()}


def word(finding: Finding | str) -> str:
    """Return a finding as sentences for the user. The readers' remarks are sentences already."""
    if isinstance(finding, str):
        return finding
    return _clause({"code": finding.code, **finding.facts})


def sentences(findings: Iterable[Finding | str]) -> tuple[str, ...]:
    """Return the text of each finding, without repeats."""
    return tuple(dict.fromkeys(map(word, findings)))


def _clause(reason: Mapping[str, Any]) -> str:
    return " ".join(TEXTS.from_string(catalogue()[reason["code"]]).render(reason).split())


def _some(names: list[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


TEXTS = Environment(undefined=StrictUndefined)
# As in {{ share | f(".0%") }} and {{ reason | clause }}.
TEXTS.filters |= {"f": format, "clause": _clause, "some": _some, "label": label}
