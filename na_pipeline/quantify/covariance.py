"""The covariance of what the labels leave unexplained: noise, tissue, fluid and dephasing.

Least squares weighted by its inverse reads each concentration where the labels can be trusted, and
with two echoes from the combination of them in which stray fluid cancels.
"""

import numpy as np

from na_pipeline.quantify.compartments import voxel_variance
from na_pipeline.recon.spectra import Spectra

# Of pure fluid in a voxel of 3 mm: what no decay model explains in each echo.
MISFIT = 0.015
TOLERANCE = 0.01
MAX_STEPS = (
    35  # rough weights leave the fit unbiased, and more steps change it by tenths of a percent
)


class Covariance:
    """An operator on (echoes, points) arrays whose unit is the signal of pure fluid.

    Parameters
    ----------
    spectra
        The scan, for its lattice and its noise.
    leeway
        As `Compartments` holds it.
    displaced
        The concentration of the tissue that stray fluid displaces, over the fluid's own.
    curves
        The pools' decay at each (echo, point).
    """

    def __init__(
        self,
        spectra: Spectra,
        leeway: np.ndarray,
        displaced: float,
        curves: dict[str, np.ndarray],
    ) -> None:
        lattice = self._lattice = spectra.lattice
        own_tissue, own_fluid, exchange, dephased = leeway
        self._leeway = np.stack(
            [own_tissue + displaced**2 * exchange, own_fluid + exchange, dephased]
        )
        self._exchange = -displaced * exchange
        self._pools = np.stack([curves[pool] for pool in ("grey", "fluid", "dephased")])
        self._white = spectra.noise**2 + np.float32(MISFIT**2 * voxel_variance(lattice))
        # The same with one leeway everywhere is diagonal in k-space, and so the preconditioner.
        typical = np.exp(np.log(self._leeway + 3e-3).mean(axis=(1, 2, 3)))
        blocks = np.einsum("p,pek,pfk->kef", typical, self._pools, self._pools)
        blocks += np.eye(len(self._white)) * self._white.T[:, None]
        self._inverse = np.linalg.inv(blocks).transpose(1, 2, 0).astype(np.float32, order="C")

    def seen(self, weights: np.ndarray) -> np.ndarray:
        """Return how much these weights on the data see of each voxel's three pools."""
        return np.stack([self._lattice.image(pool) for pool in (self._pools * weights).sum(axis=1)])

    def stray(self, weights: np.ndarray) -> np.ndarray:
        """Return the images of the three stray pools that go with a solved residual."""
        seen = self.seen(weights)
        stray = self._leeway * seen
        stray[:2] += self._exchange * seen[1::-1]
        return stray

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return the product with the covariance."""
        spectra = map(self._lattice.spectrum, self.stray(weights))
        return sum(map(np.multiply, self._pools, spectra), self._white * weights)

    def solve(self, values: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Return the product with the inverse, by preconditioned conjugate gradients."""
        inner = self._lattice.inner
        goal = TOLERANCE**2 * inner(values, (self._inverse * values).sum(axis=1))
        result = np.zeros_like(values) if start is None else start.copy()
        left = values.copy() if start is None else values - self.times(start)
        direction, previous = np.zeros_like(values), np.inf
        for _ in range(MAX_STEPS):
            guess = (self._inverse * left).sum(axis=1)
            size = inner(left, guess)
            if size <= goal:
                break
            direction = guess + size / previous * direction
            change = self.times(direction)
            length = size / inner(direction, change)
            result += length * direction
            left -= length * change
            previous = size
        return result
