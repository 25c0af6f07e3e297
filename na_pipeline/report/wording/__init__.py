"""The text of each finding, and what it means for a scan's verdict.

The TOML files here map codes to Jinja templates of their facts. A code in a ``[check]`` or
``[fail]`` table gives the scan that verdict. The others are remarks.
"""

import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from na_pipeline.findings import Finding
from na_pipeline.io.tables import label


@cache
def _by_verdict() -> dict[str, dict[str, str]]:
    texts: dict[str, dict[str, str]] = {"fail": {}, "check": {}, "pass": {}}
    for path in files(__name__).iterdir():
        table = tomllib.loads(path.read_text("utf-8")) if path.name.endswith(".toml") else {}
        for name, known in texts.items():
            known |= table if name == "pass" else table.pop(name, {})
    return texts


@cache
def catalogue() -> dict[str, str]:
    """Return the template of each code."""
    return {code: text for texts in _by_verdict().values() for code, text in texts.items()}


def verdict(finding: Finding | str) -> str:
    """Return the best verdict that a scan with this finding can have: pass, check or fail."""
    code = getattr(finding, "code", None)
    return next((name for name, texts in _by_verdict().items() if code in texts), "pass")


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
