"""The steps of one scan, from its raw files to its derivatives."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from na_pipeline import steps
from na_pipeline.interfaces.anatomy import FindTubes, MapRegions, PlaceGrid, Register
from na_pipeline.interfaces.base import Step
from na_pipeline.interfaces.corrections import Correct
from na_pipeline.interfaces.masks import PlaceMask
from na_pipeline.interfaces.outputs import WriteScan
from na_pipeline.interfaces.quantify import Calibrate, CorrectPartialVolume, Quantify
from na_pipeline.interfaces.recon import (
    DIRECTIONS,
    Conventional,
    Guided,
    InitialRatio,
    Joint,
    Prepare,
)
from na_pipeline.interfaces.template import ApplyAtlases, Normalise, ReuseAsymmetric
from na_pipeline.workflows import needs
from na_pipeline.workflows.builder import StepWorkflow
from na_pipeline.workflows.masks import guide_step, mask_steps
from na_pipeline.workflows.node import Place, StepNode
from na_pipeline.workflows.plan import Options, ScanPlan
from na_pipeline.workflows.resources import Needs


def init_scan_wf(
    *, plan: ScanPlan, options: Options, place: Place, anatomy: StepWorkflow | None = None
) -> StepWorkflow:
    """Reconstruct, calibrate, quantify and write one scan.

    Parameters
    ----------
    plan, options, place
        The scan's plan, the run's options, and where the steps work.
    anatomy
        From `init_anatomy_wf`, if there is a T1w. Connect ``t1w`` and ``parcellation`` of its
        ``outputnode`` to this workflow's ``inputnode``.

    Returns
    -------
    StepWorkflow
        Its ``outputnode`` has the files of the steps that run:

        - NIfTI: the complex ``cr``, ``agr`` and ``agrdm``; ``tsc``, the fullest method calibrated;
          ``prior``, ``ratio``, ``decay_ratio``, ``t2star`` (ms), ``dseg``, ``tubes`` and ``gain``.
          With masks or further guides also ``lesions``, ``drawn`` and ``guide``.
        - ITK: ``transform``. TSV: ``stats``, ``ratios`` and ``summary``.
        - HDF5: ``problem`` and ``regions``; with standard space ``normalisation`` and ``parcels``.
        - For `interfaces.base.load`, which also reads the complex images and HDF5: ``alignment``
          or ``grid``, ``calibration``, ``partial_volume``, and ``tables`` (stats and ratios).
        - ``written``, which is ready once the derivatives are.
    """
    assert plan.reference is not None and plan.summary is not None
    workflow, settings, directions = StepWorkflow(place), options.settings, plan.summary.directions
    solver, short = needs.reconstruction(plan, options), needs.on_grid(plan)
    made: dict[str, StepNode] = {}
    if anatomy:
        workflow.declare_inputs(**anatomy.behind_outputs)
        made |= anatomy.behind_outputs

    def add(name: str, interface: Step, asks: Needs, without: Iterable[str] = ()) -> None:
        """Add a step, and feed each input from the latest step with an output of that name."""
        taken = set(interface.inputs.get()) - set(without)
        node = workflow.add_step(name, interface, asks, **{n: made[n] for n in made if n in taken})
        is_mask = isinstance(interface, PlaceMask)  # of which a scan may have two
        made.update(dict.fromkeys([name] if is_mask else node.outputs.get(), node))

    def add_masks_and_guide() -> None:
        for name, step in mask_steps(plan.scan, plan.masks).items():
            add(name, step, short)
        if guide := guide_step(plan.masks):
            add("guide", guide, short, without={"lesions"}.difference(plan.masks.guides))

    register = Register(directions=directions, force=options.force_registration)
    to_images = {
        "prepare": (_prepare(plan, options), needs.preparation(plan, options)),
        "cr": (Conventional(settings=settings), solver),
        "place": (PlaceGrid(directions=directions), short),
        "register": (register, needs.on_grid(plan, options.threads)),
        "tubes": (FindTubes(), short),
        "agr": (Guided(settings=settings), solver),
        "ratio": (InitialRatio(), short),
        "agrdm": (Joint(settings=settings), solver),
    }
    tubes = plan.reference.kind == "tubes"
    for name in steps.in_order(plan.methods, has_t1w=bool(anatomy), tubes=tubes):
        add(name, *to_images[name])
        if name == "register":
            add_masks_and_guide()
    if anatomy and plan.standard and ("lesions" in made or "normalisation" not in made):
        add("normalise", Normalise(existing=plan.standard.existing), needs.NORMALISATION)
    if anatomy and plan.asymmetric:
        add("asymmetric", ReuseAsymmetric(existing=plan.asymmetric), needs.NORMALISATION)
    if anatomy:
        add("regions", MapRegions(), short)
    if correct := _correct(plan, options):
        unread = () if correct.inputs.settings.saturation else ("regions", "tubes")
        add("correct", correct, short, without=unread)
    add("calibrate", Calibrate(reference=plan.reference, decay=options.decay), short)
    if "normalisation" in made and options.atlases:
        add("atlas", ApplyAtlases(atlas_files=list(map(str, options.atlases))), short)
    if anatomy and options.partial_volume != "off":
        add("pvc", CorrectPartialVolume(decay=options.decay), needs.partial_volume(plan, options))
    if anatomy:
        add("quantify", Quantify(methods=list(plan.methods)), short)
    write = WriteScan(
        output_dir=options.output_dir,
        scan=plan.scan,
        settings=settings,
        decay=options.decay,
        warnings=list(plan.findings),
        field_maps=plan.fields.b0_paths,
        spaces=options.spaces,
    )
    add("write", write, needs.on_grid(plan, min(options.threads, 2)))
    inner = ("t1w", "parcellation", "magnitude", "residual", "mask", "scale", "correction")
    workflow.declare_outputs({n: made[n] for n in made if n not in inner}, calibration="scale")
    return workflow


def _prepare(plan: ScanPlan, options: Options) -> Prepare:
    files = plan.scan.files
    prepare = Prepare(settings=options.settings, in_files=[str(file.path) for file in files])
    # Users add the directions after reading a first report, and k-space is read without them.
    sidecars = _sidecars(files, without=DIRECTIONS)
    if (b0 := plan.fields.b0) and plan.summary and not plan.summary.is_image:
        prepare.inputs.trait_set(field_map=str(b0.path), directions=plan.summary.directions)
        sidecars |= _sidecars([b0])
    prepare.inputs.sidecars = sidecars
    return prepare


def _correct(plan: ScanPlan, options: Options) -> Correct | None:
    """Return the step that finds the gain of B1 and T1, where there is any to find."""
    assert plan.summary is not None
    fields, summary = plan.fields, plan.summary
    settings = options.corrections.for_scan(summary.repetition_time_ms, summary.flip_angle_deg)
    if settings.receive_correction == "auto":
        # The record then says what was done, by which the group level keeps scans apart.
        settings = replace(settings, receive_correction="map" if fields.receive_pair else "off")
    if not settings.any:
        return None
    receive = [fields.receive] if fields.receive else fields.receive_pair
    is_drawn = plan.reference and plan.reference.image
    return Correct(
        settings=settings,
        transmit=[str(file.path) for file in fields.transmit],
        receive=[str(file.path) for file in receive],
        sidecars=_sidecars([*fields.transmit, *receive]),
        field_strength_t=summary.field_strength_t,
        phantom=plan.reference if settings.saturation and is_drawn else None,
    )


def _sidecars(files: Iterable[Any], without: str = "") -> dict[str, dict[str, Any]]:
    return {
        str(file.path): {key: file.metadata[key] for key in sorted(file.metadata) if key != without}
        for file in files
    }
