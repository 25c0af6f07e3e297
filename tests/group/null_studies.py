"""Made-up studies without any effect, in the designs that sodium studies have."""

import numpy as np

from na_pipeline.group.design import build_design
from na_pipeline.group.formula import parse_formula

# The formula, and for each of 16 participants in turn the number of sessions and of runs in each.
DESIGNS = {
    "one scan each": ("group + age + sex", [1], [1]),
    "two sessions": ("group * session_id + age", [2], [1]),
    "one to three sessions": ("group + session_id + age", [1, 2, 3], [1]),
    "one to three runs": ("group + age + sex", [1], [1, 2, 3]),
    "sessions and runs": ("group * session_id", [2, 2, 2, 1, 2], [2, 1, 2]),
    "only the patients return": ("group + age", [1, 3], [1]),
}


def null_design(name, rng):
    formula, sessions, runs = DESIGNS[name]
    rows = [
        {
            "participant_id": str(person),
            "session_id": f"ses-{session}",
            "group": "ab"[person % 2],
            "sex": "FM"[person % 5 < 2],
            "age": f"{age + session * interval:.1f}",
        }
        for person, (age, interval) in enumerate(rng.uniform((20, 0.5), (70, 1.5), (16, 2)))
        for session in range(sessions[person % len(sessions)])
        for _ in range(runs[person % len(runs)])
    ]
    return build_design(parse_formula(formula, str), rows)


def null_values(design, rng, spreads=(3, 2, 1), shape=()):
    """Return values that vary between participants, between sessions and between runs."""
    levels = (design.people, design.visits, np.arange(len(design.people)))
    draws = zip(spreads, levels, strict=True)
    return 40 + sum(rng.normal(0, sd, (level.max() + 1, *shape))[level] for sd, level in draws)
