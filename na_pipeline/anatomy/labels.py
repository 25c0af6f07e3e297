"""FreeSurfer's label numbers and names, and the regions that the tables make of them."""

EYES = 259
NOT_BRAIN = (0, 165, 258)  # background, skull, soft tissue
VENTRICLES = (4, 43, 5, 44, 14, 15, 72)
# Besides those: the fluid around the brain, the choroid plexus and vessels.
NOT_TISSUE = (*NOT_BRAIN, EYES, *VENTRICLES, 24, 31, 63, 30, 62)
# Left and right, for an image that does not tell grey matter from white.
CEREBRUM = (1, 40)
WHOLE_CEREBELLUM = (6, 45)

# In the order of the tables. Of `brainstem` and `vitreous`, the tables use the eroded core.
NAMED_REGIONS: dict[str, tuple[int, ...]] = {
    "cortical_gm": (3, 42, *range(1000, 3000)),
    "wm": (2, 41, *range(251, 256)),
    "brainstem": (16,),
    "vitreous": (EYES,),
    "ventricles": (4, 43),
    "putamen": (12, 51),
    "caudate": (11, 50),
    "cerebellum": (8, 47),
    "frontal": (1028, 2028),
    "temporal": (1009, 1015, 1030, 2009, 2015, 2030),
}

_PAIRS = {
    "Cerebrum": CEREBRUM,
    "Cerebellum": WHOLE_CEREBELLUM,
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Lesion": (25, 57),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "undetermined": (29, 61),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
}
# The Desikan-Killiany parcels, counted from 1000 on the left and from 2000 on the right.
_PARCELS = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
    fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
    lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
    parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
    precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal
    insula
"""
_NAMES = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    165: "Skull",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
    258: "Head-ExtraCerebral",
    EYES: "Eye-Fluid",
    **{left: f"Left-{name}" for name, (left, _) in _PAIRS.items()},
    **{right: f"Right-{name}" for name, (_, right) in _PAIRS.items()},
    **{1000 + i: f"ctx-lh-{name}" for i, name in enumerate(_PARCELS.split())},
    **{2000 + i: f"ctx-rh-{name}" for i, name in enumerate(_PARCELS.split())},
}


def label_name(label: int) -> str:
    """Return a label's FreeSurfer name, or ``label-N`` for one that is not listed here."""
    return _NAMES.get(label, f"label-{label}")
