import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.simulate.disease import flair, lesion_mask, with_disease
from na_pipeline.simulate.phantom import Phantom, bundled_phantom, study_member, thin_out
from na_pipeline.simulate.tissues import Tissue


@pytest.fixture(scope="module")
def healthy():
    whole = bundled_phantom()
    return Phantom(*(thin_out(volume, 2) for volume in (whole.tissues, whole.t1w, whole.labels)))


@pytest.fixture(scope="module")
def patient(healthy):
    return with_disease(healthy)


def test_the_mask_names_a_tumour_on_the_right_and_three_lesions_on_the_left(patient):
    mask, names = lesion_mask(patient, 2)
    where = {name: mask.data == index for index, name in names.items()}
    x = {name: apply_affine(mask.affine, np.argwhere(at))[:, 0] for name, at in where.items()}
    assert x["tumour"].min() > 0 and x["oedema"].mean() > 10 and x["lesion"].max() < 0
    volumes_mm3 = 8 * np.sort(np.bincount(ndimage.label(where["lesion"])[0].ravel())[1:])
    np.testing.assert_allclose(np.cbrt(6 / np.pi * volumes_mm3), (6, 10, 16), atol=1)


def test_the_t1w_hides_one_lesion_that_the_flair_shows(healthy, patient):
    image, codes = flair(patient, 2, np.random.default_rng(0)), patient.tissues.data
    image_data = image.data[*map(slice, codes.shape)]
    hidden, white = healthy.tissues.data == Tissue.LESION, codes == Tissue.WM
    np.testing.assert_array_equal(patient.t1w.data[hidden], healthy.t1w.data[hidden])
    assert image_data[hidden].mean() > 1.5 * image_data[white].mean()
    assert patient.t1w.data[codes == Tissue.TUMOUR].mean() < 0.7 * patient.t1w.data[white].mean()
    centre = [*patient.centre_mm(), 1]
    moved = image.affine @ np.linalg.inv(patient.tissues.affine) @ centre
    assert np.linalg.norm(moved - centre) == pytest.approx(2)


def test_a_study_raises_white_matter_alone_and_spreads_each_tissue_on_its_own(healthy):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(study_member(healthy, rng, 0.1).concentration_mmol_l for _ in range(900))
    wm, cortex = people[Tissue.WM] / (116 / 3), people[Tissue.CORTICAL_GM] / 58
    assert (wm.mean(), cortex.mean()) == pytest.approx((1.1, 1), abs=0.004)
    assert (wm.std() / 1.1, cortex.std()) == pytest.approx((0.03, 0.03), abs=0.003)
    assert abs(wm.corr(cortex)) < 0.1 and set(people[Tissue.VITREOUS]) == {145}
