"""Putting `StepNode`s together."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from na_pipeline.workflows.node import Place, StepNode
from na_pipeline.workflows.resources import Needs


def workflow_name(text: str) -> str:
    """Return a name that Nipype accepts, and that differs for different texts."""
    if re.fullmatch(r"[\w-]+", text):
        return f"{text}_wf"
    safe = re.sub(r"[^\w-]", "_", text)
    return f"{safe}_{hashlib.sha256(ascii(text).encode()).hexdigest()[:8]}_wf"


class StepWorkflow(Workflow):
    """A workflow of steps that work in one place.

    Attributes
    ----------
    behind_outputs
        The step behind each field of ``outputnode``.
    """

    def __init__(self, place: Place) -> None:
        super().__init__(name=workflow_name(place.label))
        self.place = place
        self.behind_outputs: dict[str, StepNode] = {}
        self._outputs: dict[str, str] = {}
        self._fields_of_inputs: dict[str, str] = {}

    def declare_inputs(self, **steps: StepNode) -> None:
        """Add ``inputnode``, whose fields the caller feeds from these steps of other workflows."""
        self.add_nodes([Node(IdentityInterface(fields=list(steps)), "inputnode")])
        self._fields_of_inputs = {step.key: field for field, step in steps.items()}

    def add_step(self, name: str, interface: Any, needs: Needs, /, **after: StepNode) -> StepNode:
        """Add a step, and feed each input in ``after`` from that step's output of the same name."""
        node = StepNode(interface, name, place=self.place, needs=needs, after=after)
        if hasattr(node.inputs, "label"):
            node.inputs.label = self.place.label
        self.add_nodes([node])
        for field, source in after.items():
            if outer := self._fields_of_inputs.get(source.key):
                self.connect(self.get_node("inputnode"), outer, node, field)
            else:
                self.connect(source, _output_of(source, field), node, field)
        return node

    def declare_outputs(self, steps: Mapping[str, StepNode], **renamed: str) -> None:
        """Add ``outputnode``. A field has its step's output of the same name, unless renamed."""
        self.behind_outputs = dict(steps)
        self._outputs = {f: _output_of(step, renamed.get(f, f)) for f, step in steps.items()}
        outputnode = Node(IdentityInterface(fields=list(steps)), "outputnode")
        for field, step in steps.items():
            self.connect(step, self._outputs[field], outputnode, field)

    def output_file(self, field: str) -> Path:
        """Return where a field of ``outputnode`` has its file once its step has run."""
        step = self.behind_outputs[field]
        return step.folder.path / step.interface.file_of(self._outputs[field])


def _output_of(step: StepNode, name: str) -> str:
    """Return the output of this name, or else the step's only one."""
    names = list(step.outputs.get())
    (found,) = [name] if name in names else names
    return found
