import nibabel as nib
import numpy as np
import pytest

from na_pipeline.bids.inheritance import bids_file
from na_pipeline.bids.t1w_choice import choose_t1w

# The number of slices, and their thickness in mm.
HEAD, SLAB, CEREBRUM, SCOUT = (176, 1), (48, 1), (120, 1), (36, 5)


def choose(folder, images):
    files = []
    for name, (slices, thickness) in images.items():
        path = folder / f"sub-01_{name}_T1w.nii.gz"
        affine = np.diag([2.0, 2.0, thickness, 1])
        nib.save(nib.Nifti1Image(np.zeros((96, 96, slices), np.uint8), affine), path)
        files.append(bids_file(path))
    path, reason, warns = choose_t1w({"sub": "01", "ses": "a"}, files, 0)
    return path.name.removeprefix("sub-01_").removesuffix("_T1w.nii.gz"), reason, warns


@pytest.mark.parametrize(
    ("worse", "size", "better", "warned"),
    [
        ("ses-a_acq-NM", SLAB, "ses-a_acq-mprage", False),
        ("ses-a_run-2", SLAB, "ses-a_run-1", False),
        ("ses-a", SLAB, "ses-b", True),
        ("ses-a", CEREBRUM, "ses-a_acq-mprage", True),
        ("ses-a_run-2", SCOUT, "ses-a_run-1", True),
        ("ses-a_ce-gd", HEAD, "ses-a_acq-mprage_rec-norm", True),
    ],
)
def test_the_image_that_can_be_labelled_wins_over_the_name(tmp_path, worse, size, better, warned):
    chosen, _, warns = choose(tmp_path, {worse: size, better: HEAD})
    assert (chosen, warns) == (better, warned)


def test_a_lone_slab_is_named_as_one(tmp_path):
    _, reason, warns = choose(tmp_path, {"ses-a": SLAB})
    assert warns and "slab of 48 mm" in reason
