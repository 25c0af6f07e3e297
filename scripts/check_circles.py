"""Fail if modules import each other in a circle.

import-linter compares siblings, and so misses a circle through a package's own ``__init__``.
"""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp

graph = grimp.build_graph("na_pipeline", exclude_type_checking_imports=True, cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    TopologicalSorter(imports).prepare()
except CycleError as error:
    sys.exit(f"A circle of imports: {' -> '.join(reversed(error.args[1]))}")
