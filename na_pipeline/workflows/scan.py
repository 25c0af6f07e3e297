"""The steps of one scan, from its raw files to its derivatives."""

from dataclasses import replace

from na_pipeline.interfaces.anatomy import FindTubes, MapRegions, PlaceGrid, Register
from na_pipeline.interfaces.outputs import WriteScan
from na_pipeline.interfaces.quantify import Calibrate, CorrectPartialVolume, Quantify
from na_pipeline.interfaces.recon import Conventional, Guided, InitialRatio, Joint, Prepare
from na_pipeline.io.scans import source_files
from na_pipeline.workflows import needs
from na_pipeline.workflows.builder import StepWorkflow
from na_pipeline.workflows.corrections import add_correction
from na_pipeline.workflows.node import Place, StepNode
from na_pipeline.workflows.plan import Options, ScanPlan

_DIRECTIONS = "EncodingDirections"


def init_scan_wf(
    *, plan: ScanPlan, options: Options, place: Place, anatomy: StepWorkflow | None = None
) -> StepWorkflow:
    """Reconstruct, calibrate, quantify and write one scan.

    With a T1w, connect the ``outputnode`` of ``anatomy`` to this ``inputnode``, field by field.
    ``outputnode.written`` is ready once the derivatives are; its other fields are the products
    of the steps that ran, for `na_pipeline.interfaces.base.load`.
    """
    assert plan.reference is not None and plan.summary is not None
    scan, settings = plan.scan, options.settings
    workflow = StepWorkflow(place)
    add, solver, short = workflow.add_step, needs.reconstruction(plan, options), needs.on_grid(plan)
    t1w = anatomy.behind_outputs if anatomy else {}
    directions = plan.summary.directions

    problem = add("prepare", _prepare(plan, options), solver)
    cr = add("cr", Conventional(settings=settings), solver, problem=problem)
    maps = {"cr": cr}
    if t1w:
        workflow.declare_inputs(**t1w)
        register = Register(directions=directions, force=options.force_registration)
        cores = needs.on_grid(plan, options.threads)
        alignment = add("register", register, cores, problem=problem, cr=cr, t1w=t1w["t1w"])
        maps["alignment"] = alignment
    else:
        maps["grid"] = add("place", PlaceGrid(directions=directions), short, problem=problem)
    found = {}
    if plan.reference.kind == "tubes":
        found["tubes"] = add("tubes", FindTubes(), short, **maps)
    if t1w:
        regions = add("regions", MapRegions(), short, parcellation=t1w["parcellation"], **maps)
        maps |= _add_guided_steps(workflow, plan, options, problem=problem, **maps, **found)
        maps["regions"] = regions

    tubes = [str(plan.reference.image)] if plan.reference.image else []
    calibrate = Calibrate(reference=plan.reference, sources=tubes, decay=options.decay)
    gain = add_correction(workflow, plan, options, problem=problem, **maps, **found)
    products = maps | {
        "calibration": add("calibrate", calibrate, short, problem=problem, **maps, **gain, **found)
    }
    if t1w and options.partial_volume != "off":
        fitted = {name: products[name] for name in ("regions", "calibration")}
        products["partial_volume"] = add(
            "pvc",
            CorrectPartialVolume(decay=options.decay),
            needs.partial_volume(plan, options),
            problem=problem,
            **fitted,
        )
    if t1w:
        quantify = Quantify(methods=list(plan.methods))
        products["tables"] = add("quantify", quantify, short, **products)
    write = WriteScan(
        output_dir=options.output_dir, scan=scan, settings=settings, warnings=list(plan.warnings)
    )
    write.inputs.trait_set(field_maps=plan.fields.b0_paths, decay=options.decay)
    written = add("write", write, short, problem=problem, **products, **t1w)
    workflow.declare_outputs(products | {"written": written})
    return workflow


def _prepare(plan: ScanPlan, options: Options) -> Prepare:
    # Users add the directions after reading a first report, and k-space is read without them.
    files = [
        replace(file, metadata={k: v for k, v in sorted(file.metadata.items()) if k != _DIRECTIONS})
        for file in plan.scan.files
    ]
    sources = sorted(map(str, [*source_files(files), *plan.fields.b0_paths]))
    prepare = Prepare(settings=options.settings, files=files, sources=sources)
    if plan.fields.b0 and plan.summary and not plan.summary.is_image:
        prepare.inputs.trait_set(field_map=plan.fields.b0, directions=plan.summary.directions)
    return prepare


def _add_guided_steps(
    workflow: StepWorkflow,
    plan: ScanPlan,
    options: Options,
    *,
    problem: StepNode,
    cr: StepNode,
    alignment: StepNode,
    **tubes: StepNode,
) -> dict[str, StepNode]:
    if plan.methods == ("CR",):
        return {}
    add, solver = workflow.add_step, needs.reconstruction(plan, options)
    both = {"problem": problem, "alignment": alignment, **tubes}
    agr = add("agr", Guided(settings=options.settings), solver, cr=cr, **both)
    if "AGRdm" not in plan.methods:
        return {"agr": agr}
    ratio = add("ratio", InitialRatio(), needs.on_grid(plan), agr=agr)
    agrdm = add("agrdm", Joint(settings=options.settings), solver, agr=agr, ratio=ratio, **both)
    return {"agr": agr, "agrdm": agrdm}
