import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec

from na_pipeline.anatomy.resampling import moved
from na_pipeline.anatomy.template import icbm, normalisation
from na_pipeline.anatomy.template.fmriprep import TransformFiles, find_transform, require_asymmetric
from na_pipeline.anatomy.template.normalisation import normalise
from na_pipeline.anatomy.template.spaces import ASYMMETRIC, SPACE, Spaces, parse_spaces
from na_pipeline.errors import InputError, UsageError
from na_pipeline.io.images import save_volume
from na_pipeline.volume import Volume
from tests.colin import colin, motion
from tests.standard_space import ball, centre_of, in_t1w, known_warp, subject, write_like_ants


def codes(found):
    return [finding.code for finding in found]


@given(st.permutations(["anat", f"{SPACE}:res-01", SPACE.lower(), "sodium"]), st.sampled_from(" ,"))
def test_spaces_may_come_in_any_order_and_spelling(words, separator):
    assert parse_spaces(words) == parse_spaces([separator.join(words)]) == Spaces(True, (2, 1))


def test_only_the_spaces_asked_for_are_chosen():
    assert parse_spaces([ASYMMETRIC]) == Spaces(False, (), (2,))
    for word in ("MNI152NLin6Asym", "MNI", f"{SPACE}:res-3", "T1w:res-2"):
        with pytest.raises(UsageError, match=word):
            parse_spaces([word])


def test_a_transform_is_reused_only_for_its_own_space_and_a_known_t1w(tmp_path):
    def add(stem, space=None):
        path = tmp_path / "sub-1" / ("ses-b/anat" if "ses-b" in stem else "anat")
        path.mkdir(parents=True, exist_ok=True)
        ending = f"from-T1w_to-{space}_mode-image_xfm.h5" if space else "desc-preproc_T1w.nii.gz"
        (path / f"{stem}_{ending}").write_bytes(b"content")
        return path / f"{stem}_{ending}"

    t1w = tmp_path / "sub-1_ses-b_T1w.nii.gz"
    assert find_transform(t1w, [tmp_path]) == (None, ())
    with pytest.raises(InputError, match=f"no transform into {ASYMMETRIC}"):
        require_asymmetric(t1w, [tmp_path])
    asymmetric = add("sub-1", ASYMMETRIC)
    files, why = find_transform(t1w, [tmp_path])
    assert (files, codes(why)) == (None, ["transform-other-space"])
    averaged = add("sub-1", SPACE)
    files, why = find_transform(t1w, [tmp_path])
    assert (files, codes(why)) == (None, ["transform-without-t1w"])
    reference = add("sub-1")
    assert find_transform(t1w, [tmp_path]) == (TransformFiles(averaged, reference), ())
    assert require_asymmetric(t1w, [tmp_path]) == TransformFiles(asymmetric, reference)
    own = add("sub-1_ses-b", SPACE)
    assert find_transform(t1w, [tmp_path]) == (TransformFiles(own), ())


@pytest.mark.slow
def test_fmripreps_transform_is_followed_from_its_own_t1w(tmp_path):
    (t1w, labels), shift = subject(), np.array([5.0, -7.0, 3.0])
    save_volume(tmp_path / "T1w.nii", moved(t1w, from_matvec(np.eye(3), shift)))
    files = TransformFiles(write_like_ants(tmp_path / "xfm.h5", shift), tmp_path / "T1w.nii")
    found = normalise(t1w, labels, existing=files)
    assert (found.details["Source"], found.warnings) == ("fmriprep", ())
    points = np.array([[-40.0, 20, 10], [30, -70, -30]])
    assert found.warp.points_to_standard(in_t1w(points)) == pytest.approx(points, abs=0.4)


@pytest.mark.slow
def test_a_transform_that_misses_is_replaced_and_a_poor_fit_is_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(normalisation, "register", lambda *_: known_warp())
    t1w, labels = subject()
    files = TransformFiles(write_like_ants(tmp_path / "xfm.h5", (0, 40, 0)))
    # The labels fit, but the image is not the one that they describe.
    found = normalise(moved(t1w, motion((0, 0, 0), (0, 0, 12))), labels, existing=files)
    assert found.details["Source"] == "builtin"
    assert codes(found.warnings) == ["transform-rejected", "normalisation-doubtful"]


@pytest.mark.slow
def test_a_turned_head_with_a_cavity_fits_and_its_left_stays_left():
    # Colin27 is in MNI space. It is stored here with other axes, one of them reversed.
    pose, order = motion((25, -10, 15), (20, -30, 40)), np.eye(4)[:, [2, 0, 1, 3]]
    order = order @ from_matvec(np.diag([1, -1, 1]), (0, len(colin()[0].data) - 1, 0))
    t1w, labels = (
        Volume(volume.data.transpose(2, 0, 1)[:, ::-1].copy(), pose @ volume.affine @ order)
        for volume in colin()
    )
    centre = np.array([-36.0, -50.0, 30.0])
    cavity = ball(t1w, apply_affine(pose, centre), 18)
    t1w.data[cavity], labels.data[cavity] = 20, 24
    found = normalise(t1w, labels, Volume(cavity, t1w.affine))
    assert found.warnings == ()
    assert found.details["LesionsMasked"] and found.details["FoldedPercent"] == 0

    def warped(mask):
        return found.warp.to_standard(Volume(mask.astype(np.float32), t1w.affine))

    marker = warped(cavity)
    assert centre_of(marker) == pytest.approx(centre, abs=4)
    assert marker.data.sum() == pytest.approx(cavity.sum(), rel=0.2)
    cerebra = icbm.cerebra().data[::2, ::2, ::2]
    for own, theirs in (([10], [91]), ([49], [40]), ([12], [72]), ([50], [49]), ([16], [11, 62])):
        a, b = warped(np.isin(labels.data, own)).data > 0.5, np.isin(cerebra, theirs)
        assert 2 * (a & b).sum() / (a.sum() + b.sum()) > 0.75, own
