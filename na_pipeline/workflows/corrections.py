"""The step of a scan that finds the gain of B1 and T1, where there is any to find."""

from dataclasses import replace

from na_pipeline.interfaces.corrections import Correct
from na_pipeline.workflows import needs
from na_pipeline.workflows.builder import StepWorkflow
from na_pipeline.workflows.node import StepNode
from na_pipeline.workflows.plan import Options, ScanPlan


def add_correction(
    workflow: StepWorkflow, plan: ScanPlan, options: Options, **steps: StepNode
) -> dict[str, StepNode]:
    settings, fields = options.corrections, plan.fields
    if settings.receive_correction == "auto":
        # The record then says what was done, by which the group level keeps scans apart.
        settings = replace(settings, receive_correction="map" if fields.receive_pair else "off")
    if not settings.any:
        return {}
    # Not the guided maps: a B1 map that misses the head is then refused before they are done.
    needed, paths, phantom = {"problem", "cr", "alignment", "grid"}, fields.b1_paths, None
    if settings.saturation:
        needed |= {"regions", "tubes"}
        if plan.reference and plan.reference.image:
            paths, phantom = [*paths, plan.reference.image], plan.reference
    correct = Correct(
        settings=settings,
        transmit=list(fields.transmit),
        receive=fields.receive,
        receive_pair=list(fields.receive_pair),
        phantom=phantom,
        sources=list(map(str, paths)),
    )
    after = {name: step for name, step in steps.items() if name in needed}
    return {"correction": workflow.add_step("correct", correct, needs.on_grid(plan), **after)}
