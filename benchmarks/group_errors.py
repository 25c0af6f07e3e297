"""How often the group statistics find an effect in made-up studies of 8 against 8.

python -m benchmarks.group_errors {regions,maps,power} [STUDIES]

regions and maps have no effect, so 5% should be found. power raises white matter by 10%.
"""

import argparse
from collections import defaultdict

import numpy as np
from scipy import ndimage

from na_pipeline.group.effects import ALPHA, regional_effects
from na_pipeline.group.permutation import permute
from na_pipeline.group.sample import Region
from tests.group.null_studies import DESIGNS, null_design, null_values

# Standard deviations between participants, between sessions and between runs.
SPREADS = {"ICC 0.64": (3, 2, 1), "ICC 0.17": (1, 2, 1)}
MAP_DESIGNS = ("one scan each", "two sessions", "one to three sessions")
MASK = np.pad(np.ones((10, 10, 10), bool), 1)
PERMUTATIONS = 20  # the smallest p is then 1/21
N_REGIONS = 12


def regions(rng: np.random.Generator):
    for name in DESIGNS:
        design = null_design(name, rng)
        for words, spreads in SPREADS.items():
            region = Region("wm", "mmol/L", null_values(design, rng, spreads))
            for effect in regional_effects(design, [region]):
                yield (name, words, effect.contrast.name), effect.p < ALPHA


def maps(rng: np.random.Generator):
    for name in MAP_DESIGNS:
        design = null_design(name, rng)
        noise = null_values(design, rng, shape=MASK.shape)
        data = ndimage.gaussian_filter(noise, (0, 1, 1, 1))[:, MASK]
        for contrast in (c for c in design.contrasts if "group" in c.columns):
            result = permute(design, contrast, data, MASK, PERMUTATIONS, int(rng.integers(2**31)))
            for kind, logp in (("voxel", result.voxel_logp), ("cluster", result.cluster_logp)):
                yield (name, kind, contrast.name), 10 ** -logp.max() < ALPHA


def power(rng: np.random.Generator):
    """Of the main regions, the first is the cortex and the second white matter."""
    design = null_design("one scan each", rng)
    white = 40 * (1 + 0.1 * design.matrix[:, 1]) * rng.normal(1, 0.03, 16)
    truth = 60 * rng.normal(1, 0.03, (N_REGIONS, 16))
    truth[1] = white
    for noise in (0.01, 0.02):
        found = [Region("", "mmol/L", v) for v in truth * rng.normal(1, noise, truth.shape)]
        cortex, wm, *_ = regional_effects(design, found)
        words = f"{noise:.0%} noise"
        yield (words, "wm", "q < 0.05"), wm.significant
        yield (words, "wm", "interval holds the truth"), wm.ci_low < 4 < wm.ci_high
        yield (words, "cortex", "q < 0.05"), cortex.significant


def main() -> None:
    kinds = {kind.__name__: kind for kind in (regions, maps, power)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("studies", nargs="?", type=int, default=1000)
    args, rng, found = parser.parse_args(), np.random.default_rng(0), defaultdict(list)
    for _ in range(args.studies):
        for key, hit in kinds[args.kind](rng):
            found[key].append(hit)
    for key, hits in found.items():
        print(*key, f"{np.mean(hits):.1%}", sep="\t")


if __name__ == "__main__":
    main()
