"""Proximal steps of the two structure-guided penalties, a plane at a time.

Planes are flat, so that each loop is long and vectorises. A neighbour along y lies one row on and
along z one element on; masks hold the gradient's scale and cut the differences at the border.
"""

import numpy as np

from na_pipeline.recon.operators.cpu.simd import aligned_zeros, inline, kernel
from na_pipeline.recon.operators.decay import MIN_RATIO
from na_pipeline.recon.operators.priors import GRADIENT_SCALE, ImageSteps, RatioSteps, steepness
from na_pipeline.recon.threads import over_range, parallel, split

Array = np.ndarray
ONE = np.float32(1)
SCALE = np.float32(GRADIENT_SCALE)
_steepness = inline(steepness)


@inline
def _project(a: float, b: float, c: float, x: float, y: float, z: float) -> tuple[float, ...]:
    """The paper's equation 13: remove from (a, b, c) its part along (x, y, z)."""
    along = a * x + b * y + c * z
    return a - along * x, b - along * y, c - along * z


@inline
def _guided_gradient(field: Array, x: int, part: int, xi: Array, masks: Array, out: Array) -> None:
    """Set ``out`` to P grad of one plane of one real part of a field."""
    n = masks.shape[1]
    here, ahead = field[x, part], field[min(x + 1, len(field) - 1), part]
    below, beside = here[field.shape[2] - n :], here[1:]
    xi_x, xi_y, xi_z, mask_y, mask_z = xi[x, 0], xi[x, 1], xi[x, 2], masks[0], masks[1]
    out_x, out_y, out_z = out[0], out[1], out[2]
    for i in range(n):
        dx, dy, dz = ahead[i] - here[i], below[i] - here[i], beside[i] - here[i]
        out_x[i], out_y[i], out_z[i] = _project(
            SCALE * dx, mask_y[i] * dy, mask_z[i] * dz, xi_x[i], xi_y[i], xi_z[i]
        )


@inline
def _flux(field: Array, x: int, xi: Array, masks: Array, out: Array) -> None:
    """Set ``out``, behind its leading row of zeros, to the masked P of a vector field's plane."""
    n = masks.shape[1]
    row = out.shape[1] - n
    mask_x = SCALE if x < len(xi) - 1 else np.float32(0)
    xi_x, xi_y, xi_z, mask_y, mask_z = xi[x, 0], xi[x, 1], xi[x, 2], masks[0], masks[1]
    in_x, in_y, in_z = field[0], field[1], field[2]
    out_x, out_y, out_z = out[0, row:], out[1, row:], out[2, row:]
    for i in range(n):
        a, b, c = _project(in_x[i], in_y[i], in_z[i], xi_x[i], xi_y[i], xi_z[i])
        out_x[i], out_y[i], out_z[i] = mask_x * a, mask_y[i] * b, mask_z[i] * c


@inline
def _divergence(flux: Array, carried: Array, out: Array) -> None:
    """Set ``out`` to grad^T of the flux; ``carried`` takes the x part from plane to plane."""
    row = flux.shape[1] - len(out)
    qx, qy, qz, above, before = (
        flux[0, row:],
        flux[1, row:],
        flux[2, row:],
        flux[1],
        flux[2, row - 1 :],
    )
    for i in range(len(out)):
        out[i] = carried[i] - qx[i] + above[i] - qy[i] + before[i] - qz[i]
        carried[i] = qx[i]


@kernel
def _dtv_dual(
    x: int, ahead: Array, dual: Array, xi: Array, masks: Array, step: float, g: Array
) -> None:
    """Move one plane of the dual along the gradient, and back into the unit discs."""
    for part in range(2):
        _guided_gradient(ahead, x, part, xi, masks, g[part])
    for axis in range(3):
        real, imag, g_real, g_imag = dual[x, 0, axis], dual[x, 1, axis], g[0, axis], g[1, axis]
        for i in range(masks.shape[1]):
            a, b = real[i] + step * g_real[i], imag[i] + step * g_imag[i]
            shrink = ONE / np.sqrt(max(a * a + b * b, ONE))
            real[i], imag[i] = a * shrink, b * shrink


@kernel
def _dtv_sweep(
    start: int, stop: int, target: Array, removed: Array, ahead: Array, dual: Array, xi: Array,
    masks: Array, step: float, weight: float, rate: float, g: Array, flux: Array, rows: Array,
) -> None:  # fmt: skip
    """One primal-dual step on a span of planes. The duals of start - 1 and stop - 1 are done."""
    n, change = masks.shape[1], rows[2]
    for part in range(2):
        rows[part] = 0
        if start:
            _flux(dual[start - 1, part], start - 1, xi, masks, flux)
            _divergence(flux, rows[part], change)
    for x in range(start, stop):
        if x < stop - 1:
            _dtv_dual(x, ahead, dual, xi, masks, step, g)
        for part in range(2):
            _flux(dual[x, part], x, xi, masks, flux)
            _divergence(flux, rows[part], change)
            v, w, bar = target[x, part], removed[x, part], ahead[x, part]
            for i in range(n):
                move = rate * (weight * change[i] - w[i])
                w[i] += move
                bar[i] = v[i] - w[i] - move


@kernel
def _dtv_begin(
    start: int, stop: int, image: Array, gradient: Array, anchor: Array, tau: float, pull: float,
    target: Array, removed: Array, ahead: Array,
) -> None:  # fmt: skip
    for x in range(start, stop):
        u, g, u0 = image[x], gradient[x], anchor[x]
        for i in range(len(u)):
            u[i] -= tau * (g[i] + pull * (u[i] - u0[i]))
        real, imag = target[x, 0], target[x, 1]
        for i in range(len(real)):
            real[i], imag[i] = u[2 * i], u[2 * i + 1]
        for part in range(2):
            v, w, bar = target[x, part], removed[x, part], ahead[x, part]
            for i in range(len(v)):
                bar[i] = v[i] - w[i]


@kernel
def _dtv_end(
    start: int, stop: int, image: Array, anchor: Array, strayed: Array,
    target: Array, removed: Array, ahead: Array,
) -> None:  # fmt: skip
    for x in range(start, stop):
        for part in range(2):
            v, w, bar = target[x, part], removed[x, part], ahead[x, part]
            for i in range(len(v)):
                bar[i] = v[i] - w[i]
        u, u0, real, imag = image[x], anchor[x], ahead[x, 0], ahead[x, 1]
        for i in range(target.shape[2]):
            u[2 * i], u[2 * i + 1] = real[i], imag[i]
        summed = np.float32(0)
        for i in range(len(u)):
            summed += (u[i] - u0[i]) * (u[i] - u0[i])
        strayed[x] = summed


@kernel
def _penalty(
    start: int, stop: int, field: Array, xi: Array, masks: Array, g: Array, out: Array
) -> None:
    """Per plane: dTV of a field of two parts, or half the squared norm of P grad of one."""
    for x in range(start, stop):
        for part in range(field.shape[1]):
            _guided_gradient(field, x, part, xi, masks, g[part])
        out[x] = 0
        for axis in range(3):
            real, imag, summed = g[0, axis], g[1, axis], np.float32(0)
            if field.shape[1] == 2:
                for i in range(len(real)):
                    summed += np.sqrt(real[i] * real[i] + imag[i] * imag[i])
            else:
                for i in range(len(real)):
                    summed += np.float32(0.5) * real[i] * real[i]
            out[x] += summed


@kernel
def _smooth_begin(
    start: int, stop: int, ratio: Array, gradient: Array, image: Array, constants: Array,
    current: Array, previous: Array, target: Array, share: Array,
) -> None:  # fmt: skip
    stiffness, floor, pole, beta = constants[0], constants[1], constants[2], constants[3]
    for x in range(start, stop):
        r, g, u, now, before = ratio[x], gradient[x], image[x], current[x, 0], previous[x, 0]
        v, s = target[x], share[x]
        for i in range(len(r)):
            power = u[2 * i] * u[2 * i] + u[2 * i + 1] * u[2 * i + 1]
            metric = stiffness * _steepness(r[i], pole) * (power + floor)
            v[i], s[i] = r[i] - g[i] / metric, metric / (metric + beta)
        for i in range(len(r)):
            now[i] = before[i] = r[i]


@kernel
def _smooth_sweep(
    start: int, stop: int, current: Array, previous: Array, target: Array, share: Array, xi: Array,
    masks: Array, step: float, momentum: float, g: Array, flux: Array, rows: Array,
) -> None:  # fmt: skip
    """One projected heavy-ball step, written over ``previous``."""
    carried, change = rows[0], rows[2]
    carried[:] = 0
    for x in range(max(start - 1, 0), stop):
        _guided_gradient(current, x, 0, xi, masks, g[0])
        _flux(g[0], x, xi, masks, flux)
        _divergence(flux, carried, change)
        if x >= start:
            r, other, v, s = current[x, 0], previous[x, 0], target[x], share[x]
            for i in range(len(v)):
                slope = change[i] + s[i] * (r[i] - v[i] - change[i])
                moved = r[i] - step * slope + momentum * (r[i] - other[i])
                other[i] = min(max(moved, np.float32(MIN_RATIO)), ONE)


def _zeros(*shape: int) -> Array:
    return aligned_zeros(int(np.prod(shape))).reshape(shape)


def _planes(array: Array) -> Array:
    return array.reshape(len(array), -1).view(np.float32)


class _Guided:
    def __init__(self, xi: Array) -> None:
        _, self._nx, ny, nz = xi.shape
        self._n, self._padded = ny * nz, (ny + 1) * nz
        self._xi = _zeros(self._nx, 3, self._n)
        self._xi[:] = xi.reshape(3, self._nx, -1).swapaxes(0, 1)
        masks = _zeros(2, ny, nz)
        masks[0, :-1], masks[1, :, :-1] = SCALE, SCALE
        self._masks = masks.reshape(2, -1)
        self._buffers: dict[int, tuple[Array, ...]] = {}

    def _workspace(self, start: int) -> tuple[Array, ...]:
        if start not in self._buffers:
            self._buffers[start] = (
                _zeros(2, 3, self._n),
                _zeros(3, self._padded),
                _zeros(3, self._n),
            )
        return self._buffers[start]

    def _value(self, field: Array) -> float:
        out = np.zeros(self._nx)

        def planes(span: tuple[int, int]) -> None:
            _penalty(*span, field, self._xi, self._masks, self._workspace(span[0])[0], out)

        parallel(planes, split(self._nx))
        return float(out.sum())


class DirectionalTV(_Guided):
    """Steps of ``beta * dTV(u) + pull / 2 * |u - anchor|^2``, each warm-started by the last."""

    def __init__(self, xi: Array, beta: float, anchor: Array, pull: float) -> None:
        super().__init__(xi)
        self._beta, self._anchor, self._pull = beta, _planes(anchor), pull
        self._dual = _zeros(self._nx, 2, 3, self._n)
        self._target, self._removed = _zeros(self._nx, 2, self._n), _zeros(self._nx, 2, self._n)
        self._ahead = _zeros(self._nx, 2, self._padded)

    def step(self, image: Array, gradient: Array, steps: ImageSteps) -> float:
        """Move ``image`` to the prox at ``image - tau * gradient``; return the penalty there."""
        fields = self._target, self._removed, self._ahead
        tau, lag = steps.tau / (1 + steps.tau * self._pull), steps.lag
        weight = tau * self._beta
        guide = self._dual, self._xi, self._masks, np.float32(lag / weight)
        rates = np.float32(weight), np.float32(1 / (1 + lag))

        def seam(span: tuple[int, int]) -> None:
            _dtv_dual(span[1] - 1, self._ahead, *guide, self._workspace(span[0])[0])

        def sweep(span: tuple[int, int]) -> None:
            _dtv_sweep(*span, *fields, *guide, *rates, *self._workspace(span[0]))

        u, strayed = _planes(image), np.zeros(self._nx)
        descent = _planes(gradient), self._anchor, np.float32(tau), np.float32(self._pull)
        over_range(_dtv_begin, self._nx, u, *descent, *fields)
        for _ in range(steps.sweeps):
            for span in split(self._nx):
                seam(span)
            parallel(sweep, split(self._nx))
        over_range(_dtv_end, self._nx, u, self._anchor, strayed, *fields)
        return self._beta * self._value(self._ahead) + self._pull / 2 * float(strayed.sum())


class GuidedSmoothness(_Guided):
    """Steps of ``beta / 2 * |P grad r|^2`` with r kept in its bounds."""

    def __init__(self, xi: Array, beta: float) -> None:
        super().__init__(xi)
        self._beta = beta
        self._fields = [_zeros(self._nx, 1, self._padded) for _ in range(2)]
        self._target, self._share = _zeros(self._nx, self._n), _zeros(self._nx, self._n)

    def step(self, ratio: Array, gradient: Array, image: Array, steps: RatioSteps) -> float:
        """Move ``ratio`` by one proximal gradient step; return the penalty there."""
        fixed = self._target, self._share
        constants = np.array([steps.stiffness, steps.floor, steps.pole, self._beta], np.float32)
        planes = _planes(ratio), _planes(gradient), _planes(image)
        over_range(_smooth_begin, self._nx, *planes, constants, *self._fields, *fixed)

        def sweep(task: tuple[tuple[int, int], Array]) -> None:
            span, rates = task
            guide = self._xi, self._masks, *rates
            _smooth_sweep(*span, *self._fields, *fixed, *guide, *self._workspace(span[0]))

        for rates in np.array(steps.schedule, np.float32):
            parallel(sweep, [(span, rates) for span in split(self._nx)])
            self._fields.reverse()
        planes[0][:] = self._fields[0][:, 0, : self._n]
        return self._beta * self._value(self._fields[0])
