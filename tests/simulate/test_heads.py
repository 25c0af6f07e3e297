import numpy as np
import pytest

from na_pipeline.errors import InputError
from na_pipeline.io.images import save_volume
from na_pipeline.simulate.heads import HeadFiles, load_head, read_codes
from na_pipeline.simulate.phantom import bundled_phantom, thin_out, with_coarse_t1w
from na_pipeline.simulate.study import draw_regions
from na_pipeline.simulate.tissues import Tissue
from na_pipeline.volume import Volume

# What BrainWeb would call each of our tissues. It has no eyes and no lesion.
AS_BRAINWEB = np.array([0, 1, 1, 5, 2, 2, 3, 3, 3, 6, 7], np.uint8)


@pytest.fixture(scope="module")
def colin():
    phantom = with_coarse_t1w(bundled_phantom(), 3)
    return phantom, thin_out(phantom.tissues, 3)


@pytest.fixture
def files(tmp_path, colin):
    phantom, tissues = colin
    paths = [tmp_path / f"{name}.nii.gz" for name in ("crisp", "t1w", "aseg")]
    save_volume(paths[0], Volume(AS_BRAINWEB[tissues.data], tissues.affine))
    save_volume(paths[1], phantom.t1w)
    save_volume(paths[2], phantom.labels)
    return HeadFiles(paths[0], paths[1], parcellation=paths[2])


def test_brainweb_codes_get_eyes_a_lesion_and_regions(files, colin):
    head, truth = load_head(files), colin[1].data
    found = head.tissues.data
    np.testing.assert_array_equal(found == Tissue.VITREOUS, truth == Tissue.VITREOUS)
    np.testing.assert_array_equal(found == Tissue.SKULL, truth == Tissue.SKULL)
    assert (found == Tissue.LESION).sum() * 0.027 == pytest.approx(0.52, rel=0.2)

    regions = draw_regions(head, truth.shape, head.tissues.affine).by_name
    assert regions["ventricles"].true_mmol_l == 145
    assert regions["putamen"].true_mmol_l == pytest.approx(58)
    assert regions["putamen"].points.shape[1] == 8 * np.isin(head.labels.data, (12, 51)).sum()
    assert "frontal" not in regions


def test_without_a_parcellation_the_segmenter_finds_the_regions(files, colin):
    head = load_head(HeadFiles(files.labels, files.t1w), threads=1)
    eyes, true_eyes = head.tissues.data == Tissue.VITREOUS, colin[1].data == Tissue.VITREOUS
    assert 2 * (eyes & true_eyes).sum() / (eyes.sum() + true_eyes.sum()) > 0.7
    regions = draw_regions(head, eyes.shape, head.tissues.affine).by_name
    assert {"putamen", "caudate", "cerebellum", "ventricles"} <= set(regions)


def test_a_table_gives_other_codes_and_a_lesion_of_ones_own(files, colin, tmp_path):
    tissues = colin[1]
    save_volume(files.labels, Volume(tissues.data * np.float32(100), tissues.affine))
    table = tmp_path / "codes.csv"
    table.write_text("Code,Tissue\n" + "".join(f"{100 * t},{t.name}\n" for t in Tissue))
    head = load_head(HeadFiles(files.labels, files.t1w, table, files.parcellation))
    np.testing.assert_array_equal(head.tissues.data, tissues.data)
    with pytest.raises(InputError, match=r"crisp.nii.gz: has codes that are not in BrainWeb.*100"):
        load_head(files)


def test_images_that_do_not_fit_are_refused(files, colin):
    t1w = colin[0].t1w
    with pytest.raises(InputError, match="does not hold labels"):
        load_head(HeadFiles(files.t1w, files.t1w))
    save_volume(files.t1w, Volume(t1w.data, np.diag([3.0, 3, 3, 1])))
    with pytest.raises(InputError, match=r"t1w\.nii\.gz: covers only"):
        load_head(files)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index\tname\n1\tcsf\n", "lacks a column"),
        ("code\ttissue\n1\tliquor\n", "unknown tissue 'liquor'"),
        ("code\ttissue\n1.5\tcsf\n", "code '1.5'"),
        ("code\ttissue\n1\tcsf\n1\twm\n", "each code once"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    (tmp_path / "codes.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_codes(tmp_path / "codes.tsv")
