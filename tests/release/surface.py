"""The flags and public Python names of whichever na-pipeline is imported. Prints them as JSON."""

import argparse
import dataclasses
import inspect
import json
import pkgutil

import na_pipeline
from na_pipeline.cli import parser, tools

# What the release's manual and workflows/ name beside ``__all__``, and the classes that these take.
NAMES = (
    "bids.derivatives:write_dataset_files",
    "bids.layout:Scan",
    "bids.layout:find_scans",
    "interfaces.base:load",
    "quantify.correction_settings:CorrectionSettings",
    "quantify.reference:Reference",
    "report.figures:write_maps_png",
    "simulate.phantom:bundled_phantom",
    "simulate.protocol:Protocol",
    "simulate.scene:draw_scene",
    "simulate.signal:simulate_acquisition",
    "workflows.anatomy:init_anatomy_wf",
    "workflows.builder:workflow_name",
    "workflows.node:Place",
    "workflows.participant:init_participant_wf",
    "workflows.participant:init_subject_wf",
    "workflows.plan:Options",
    "workflows.plan:plan_scans",
    "workflows.scan:init_scan_wf",
)


def parser_of(command):
    """Return the parser of ``na-pipeline``, or of a command of ``na-tools``."""
    if command == "na-pipeline":
        return parser.build_parser()
    actions = tools.build_parser([command])._actions
    return next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices[command]


def flags_of(command):
    return [
        {"flags": a.option_strings, "nargs": a.nargs, "choices": a.choices and list(a.choices)}
        for a in parser_of(command)._actions
        if a.option_strings
    ]


def resolve(name):
    return pkgutil.resolve_name(f"na_pipeline.{name}" if ":" in name else f"na_pipeline:{name}")


def describe(thing):
    """Return what a caller may rely on: the arguments, and the attributes of a class."""
    if not callable(thing) or (inspect.isclass(thing) and not inspect.isfunction(thing.__init__)):
        return {"positional": [], "keywords": [], "required": [], "attributes": []}
    parameters = inspect.signature(thing).parameters.values()
    attributes = set(dir(thing)) if inspect.isclass(thing) else set()
    if dataclasses.is_dataclass(thing):
        attributes |= {field.name for field in dataclasses.fields(thing)}
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "keywords": [p.name for p in parameters if p.kind is p.KEYWORD_ONLY],
        "required": [p.name for p in parameters if p.default is p.empty],
        "attributes": sorted(name for name in attributes if not name.startswith("_")),
    }


if __name__ == "__main__":
    commands = {command: flags_of(command) for command in ("na-pipeline", *tools.COMMANDS)}
    names = {name: describe(resolve(name)) for name in (*na_pipeline.__all__, *NAMES)}
    flag_lines = (
        f" {json.dumps(command)}: [\n  " + ",\n  ".join(map(json.dumps, flags)) + "]"
        for command, flags in commands.items()
    )
    name_lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in names.items())
    print('{"commands": {', ",\n".join(flag_lines), '}, "names": {', sep="\n")
    print(",\n".join(name_lines), "}}", sep="\n")
