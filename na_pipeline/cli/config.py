"""``--config-file``: TOML whose keys are the flags' names. Flags on the command line win."""

import argparse
import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from na_pipeline.anatomy.template.spaces import BUNDLED_ATLAS
from na_pipeline.cli.parser import build_parser, path, pattern
from na_pipeline.errors import InputError

_NOT_IN_FILES = ("help", "version", "config_file")
_NAMED_REFERENCES = ("vitreous", "ventricles", "tubes", "none")


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the flags, with the config file's values for those that were not given."""
    parser = build_parser()
    args = parser.parse_args(arguments)
    if args.config_file:
        actions = {a.dest: a for a in parser._actions if a.option_strings}
        actions = {key: action for key, action in actions.items() if key not in _NOT_IN_FILES}
        values = _read(args.config_file, actions)
        parser.set_defaults(**dict.fromkeys(actions))
        given = vars(parser.parse_args(arguments))
        vars(args).update({key: value for key, value in values.items() if given[key] is None})
    return args


def _read(file: Path, actions: dict[str, argparse.Action]) -> dict[str, Any]:
    from na_pipeline.io.textfiles import read_toml

    values = {}
    for name, value in _flatten(read_toml(file)):
        key = name.lstrip("-").replace("-", "_").lower()
        if key not in actions:
            close = difflib.get_close_matches(key, actions, n=1)
            remedy = f"Did you mean {close[0]}?" if close else "See na-pipeline --help."
            raise InputError(file, f"has the key {name!r}, which is no flag's name", remedy)
        if key in values:
            raise InputError(file, f"sets {key} twice", "Keep one of them.")
        try:
            values[key] = _convert(actions[key], value, file.parent)
        except (ValueError, argparse.ArgumentTypeError) as error:
            cause = f"has an unusable {name} = {value!r} ({error})"
            raise InputError(file, cause, "See na-pipeline --help.") from error
    return values


def _flatten(content: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables only group keys for the reader."""
    for key, value in content.items():
        yield from _flatten(value) if isinstance(value, dict) else [(key, value)]


def _convert(action: argparse.Action, value: Any, folder: Path) -> Any:
    if action.dest == "verbose":
        return int(value if isinstance(value, bool) else str(value))
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("write true or false, without quotes")
        return value
    if action.nargs in ("+", 2):
        if value == []:
            raise ValueError("give at least one value")
        values = value if isinstance(value, list) else [value]
        return [_convert_one(action, item, folder) for item in values]
    return _convert_one(action, value, folder)


def _convert_one(action: argparse.Action, value: Any, folder: Path) -> Any:
    if isinstance(value, list | dict | bool):
        raise ValueError("give one number or string")
    text = str(value)
    is_image = action.dest == "reference" and text not in _NAMED_REFERENCES
    is_image |= action.dest == "atlas" and text.lower() != BUNDLED_ATLAS.lower()
    if text and (action.type in (path, pattern) or is_image):
        text = str(folder / Path(text).expanduser())
    result = action.type(text) if callable(action.type) else text
    if action.choices and result not in action.choices:
        raise ValueError(f"choose from {', '.join(map(str, action.choices))}")
    return result
