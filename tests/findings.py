"""Reading a step's findings in tests."""

import json

from na_pipeline.report.wording import word


def codes(warnings):
    """Return the codes, having checked that each finding can be stored and worded."""
    for finding in warnings:
        json.dumps(finding.facts)
        assert word(finding).endswith(".")
    return [finding.code for finding in warnings]


def facts(warnings, code):
    """Return the facts of the one finding that has this code."""
    assert codes(warnings).count(code) == 1, warnings
    return next(finding.facts for finding in warnings if finding.code == code)
