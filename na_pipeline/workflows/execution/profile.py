"""A plugin file: which of Nipype's plugins runs the steps, and how jobs ask for resources."""

import difflib
import math
import shlex
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from na_pipeline.errors import InputError
from na_pipeline.io.textfiles import read_text
from na_pipeline.workflows.resources import Needs

LOCAL_PLUGINS = ("Linear", "MultiProc")
_SLURM = ("sbatch", "--cpus-per-task={cores} --mem={memory_mb}M --time={minutes}")
# plugin: the program that submits, and how a job asks for resources unless the file says otherwise
CLUSTER_PLUGINS = {
    "SLURM": _SLURM,
    "SLURMGraph": _SLURM,
    "SGE": ("qsub", "-pe smp {cores} -l mem_free={memory_per_core_mb}M,h_rt={walltime}"),
    "PBS": ("qsub", "-l nodes=1:ppn={cores},mem={memory_mb}mb,walltime={walltime}"),
}
_NUMBERS = ("n_procs", "memory_gb", "max_jobs", "memory_factor", "time_factor", "poll_seconds")
_TEXTS = ("sbatch_args", "qsub_args", "resource_args", "gpu_args", "template")
_SWITCHES = ("wait", "raise_insufficient", "overwrite", "dont_resubmit_completed_jobs")
# Options of Nipype's own plugins, present and past, as the plugin files of other BIDS Apps have.
_LEFT_TO_NIPYPE = (
    *("scheduler", "mp_context", "n_gpu_procs", "maxtasksperchild", "non_daemon", "jobid_re"),
    *("retry_timeout", "max_tries", "max_jobname_len"),
    *("qstatProgramPath", "qstatCachedProgramPath"),
)


@dataclass(frozen=True)
class Profile:
    """The content of a plugin file."""

    plugin: str = "MultiProc"
    plugin_args: dict[str, Any] = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        return self.plugin in LOCAL_PLUGINS

    @property
    def waits(self) -> bool:
        """Whether the command outlasts its steps."""
        return self.plugin != "SLURMGraph" or bool(self.plugin_args.get("wait"))

    def node_args(self, needs: Needs) -> dict[str, str]:
        """Return the ``plugin_args`` by which a node asks the cluster for what it needs."""
        program, default = CLUSTER_PLUGINS[self.plugin]
        memory_mb = math.ceil(1024 * needs.memory_gb * self.plugin_args.get("memory_factor", 1))
        minutes = math.ceil(needs.minutes * self.plugin_args.get("time_factor", 1))
        request = self.plugin_args.get("resource_args", default).format(
            cores=needs.cores,
            memory_mb=memory_mb,
            memory_per_core_mb=math.ceil(memory_mb / needs.cores),
            minutes=minutes,
            walltime=f"{minutes // 60:02d}:{minutes % 60:02d}:00",
        )
        if needs.gpu:
            gpu_args = "--gres=gpu:1" if program == "sbatch" else ""
            request += " " + self.plugin_args.get("gpu_args", gpu_args)
        return {f"{program}_args": request}


def read_profile(path: Path) -> Profile:
    """Read a plugin file in YAML or JSON."""
    remedy = "Start from one of the profiles in the project's workflows folder."
    try:
        content = yaml.load(read_text(path), _Loader)
    except yaml.YAMLError as error:
        raise InputError(path, f"is not YAML ({' '.join(str(error).split())})", remedy) from error
    if not isinstance(content, dict):
        raise InputError(path, "must hold the keys plugin and plugin_args", remedy)
    for key in content.keys() - {"plugin", "plugin_args"}:
        raise InputError(path, f"must hold the keys plugin and plugin_args, not {key}", remedy)
    known = (*LOCAL_PLUGINS, *CLUSTER_PLUGINS)
    plugin = next((p for p in known if p.lower() == str(content.get("plugin")).lower()), None)
    if plugin is None:
        cause = f"names the plugin {content.get('plugin')!r}"
        raise InputError(path, cause, f"Choose from {', '.join(known)}.")
    given = content.get("plugin_args") or {}
    if not isinstance(given, dict):
        raise InputError(path, "has plugin_args that are not key: value pairs", remedy)
    arguments = {key: value for key, value in given.items() if value is not None}
    for key, value in arguments.items():
        if remedy := _objection(plugin, str(key), value):
            raise InputError(path, f"has {key}: {value!r}", remedy)
    profile = Profile(plugin, arguments)
    if not profile.is_local:
        try:
            profile.node_args(Needs())
        except (LookupError, ValueError, AttributeError) as error:
            raise InputError(
                path,
                f"has resource_args that cannot be filled in ({error})",
                "Use {cores}, {memory_mb}, {memory_per_core_mb}, {minutes} and {walltime}.",
            ) from error
        if not shutil.which(program := CLUSTER_PLUGINS[plugin][0]):
            raise InputError(
                path, f"asks for {plugin}, but {program} is not on PATH", "Run on a login node."
            )
    return profile


def _objection(plugin: str, key: str, value: Any) -> str:
    """Return how to mend an entry of ``plugin_args`` that would not do what it says."""
    if key not in (known := (*_NUMBERS, *_TEXTS, *_SWITCHES, *_LEFT_TO_NIPYPE)):
        close = difflib.get_close_matches(key.lower(), known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Use {', '.join(_NUMBERS + _TEXTS)}."
        return f"No plugin reads this key. {hint}"
    if key in _NUMBERS and not (type(value) in (int, float) and 0 < value < math.inf):
        return "Give a number above zero, without quotes."
    if key in ("max_jobs", "n_procs") and value != int(value):
        return "Give a whole number."
    if key in _SWITCHES and value not in (True, False):
        return "Write true or false, without quotes."
    if key in _TEXTS and not isinstance(value, str):
        return "Give one string."
    if key in ("sbatch_args", "qsub_args") and value and plugin in CLUSTER_PLUGINS:
        own = f"{CLUSTER_PLUGINS[plugin][0]}_args"
        if key != own:
            return f"{plugin} reads {own} instead."
    if key in _TEXTS and key != "template":
        try:
            shlex.split(value)
        except ValueError as error:
            return f"{error}."
    return ""


class _Loader(yaml.SafeLoader):
    """Refuses a key that is given twice, where PyYAML would keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"the key {repeated[0]} is given twice")
        return super().construct_mapping(node, deep)
