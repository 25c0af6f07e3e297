"""From the flags of the participant level to a plan for each scan. Nothing is written."""

import argparse
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

from na_pipeline import recon
from na_pipeline.bids.layout import check_dataset, find_scans, read_filter_file
from na_pipeline.cli.parser import from_flags, settings_from
from na_pipeline.errors import UsageError
from na_pipeline.quantify.correction_settings import CorrectionSettings
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.reference import parse_reference
from na_pipeline.workflows.execution.profile import Profile, read_profile
from na_pipeline.workflows.plan import Options, ScanPlan, plan_scans, refuse_inside_dataset
from na_pipeline.workflows.resources import available_cores, available_memory_gb, threads_per_step

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """What a call asks for, checked as far as headers allow."""

    options: Options
    plans: list[ScanPlan]
    profile: Profile
    cores: int
    memory_gb: float


def select(args: argparse.Namespace) -> Selection:
    """Check the call, find the scans and plan them."""
    profile = read_profile(args.use_plugin) if args.use_plugin else Profile()
    cores, threads = _cores_and_threads(args, profile)
    options = Options(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        work_dir=args.work_dir,
        settings=settings_from(args),
        reference=parse_reference(args.reference, args.reference_concentration),
        corrections=from_flags(CorrectionSettings, args),
        decay=from_flags(DecaySettings, args),
        partial_volume=args.partial_volume,
        force_registration=args.force_registration,
        parcellation=args.parcellation,
        fs_subjects_dir=args.fs_subjects_dir,
        fs_license_file=args.fs_license_file,
        derivatives=tuple(args.derivatives or ()),
        threads=threads,
    )
    _check_folders(options)
    if options.settings.device == "cuda" and profile.is_local:  # a login node need have no GPU
        # In another process, as steps are forked from this one and CUDA does not survive a fork.
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            pool.submit(recon.check_device, options.settings).result()
    if not args.skip_bids_validation:
        check_dataset(options.bids_dir)
    scans = find_scans(
        options.bids_dir,
        participants=args.participant_label or (),
        sessions=args.session_label or (),
        filters=read_filter_file(args.bids_filter_file) if args.bids_filter_file else None,
    )
    if not scans:
        raise UsageError(
            f"No sodium scan was found in {options.bids_dir}. Check the labels and the filter "
            "file; k-space is named like sub-01/anat/sub-01_acq-23Na_echo-1_kspace.mrd and an "
            "image like sub-01_acq-23Na_PDw.nii.gz, which 'na-tools import' does for you."
        )
    memory_gb = args.mem or profile.plugin_args.get("memory_gb") or available_memory_gb()
    return Selection(options, plan_scans(scans, options), profile, cores, memory_gb)


def _cores_and_threads(args: argparse.Namespace, profile: Profile) -> tuple[int, int]:
    cores = args.nprocs or int(profile.plugin_args.get("n_procs", 0)) or available_cores()
    threads = args.omp_nthreads or threads_per_step(min(cores, available_cores()))
    if profile.is_local and threads > cores:
        _log.warning("--omp-nthreads %d is lowered to the %d core(s) in use.", threads, cores)
        threads = cores
    return cores, threads


def _check_folders(options: Options) -> None:
    if not options.bids_dir.is_dir():
        raise UsageError(f"BIDS_DIR {options.bids_dir} is not a folder.")
    for name, folder in (("OUTPUT_DIR", options.output_dir), ("--work-dir", options.work_dir)):
        refuse_inside_dataset(name, folder, options.bids_dir)
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{name} {folder} is a file. Give a folder.")
    if options.work_dir == options.output_dir:
        raise UsageError("--work-dir must not be OUTPUT_DIR itself. Give it a folder of its own.")
