"""Numba loops for the operators that reach further than one pixel."""

from __future__ import annotations

import functools

import numpy as np

from tvsolve._engine.kernel import jit

loop = functools.partial(jit, fastmath={"contract", "reassoc", "nsz"})


@loop
def correlate(padded: np.ndarray, kernel: np.ndarray, result: np.ndarray) -> None:
    """Correlate `padded` with `kernel` into `result`. All have three spatial axes, perhaps of 1.

    Four taps share a pass along a row. Indices are unsigned, since Numba would test others for
    being negative, and then not vectorise.
    """
    source, (_, slices, rows, columns) = padded.ravel(), padded.shape
    taps, offsets = np.zeros(kernel.size + 3, kernel.dtype), np.zeros(kernel.size + 3, np.uint64)
    count = 0
    for z, y, x in np.ndindex(kernel.shape):
        if kernel[z, y, x] != 0:
            taps[count], offsets[count] = kernel[z, y, x], (z * rows + y) * columns + x
            count += 1
    channels, depth, height, width = result.shape
    for c, k, i in np.ndindex(channels, depth, height):
        row, start = result[c, k, i], np.uint64(((c * slices + k) * rows + i) * columns)
        row[:] = 0
        for n in range(0, count, 4):
            t0, t1, t2, t3 = taps[n], taps[n + 1], taps[n + 2], taps[n + 3]
            a, b = start + offsets[n], start + offsets[n + 1]
            d, e = start + offsets[n + 2], start + offsets[n + 3]
            for j in range(np.uint64(width)):
                first = t0 * source[a + j] + t1 * source[b + j]
                row[j] += first + t2 * source[d + j] + t3 * source[e + j]


@loop
def reflect_rows(image: np.ndarray, stride: int, cosines: np.ndarray, sines: np.ndarray) -> None:
    """One Haar step down the columns, in place, on the pixels that are `stride` apart."""
    for c in range(image.shape[0]):
        for k in range(len(cosines)):
            top, bottom = image[c, 2 * k * stride], image[c, (2 * k + 1) * stride]
            cosine, sine = cosines[k], sines[k]
            if stride == 1:  # apart, so that it is vectorised
                for j in range(len(top)):
                    a, b = top[j], bottom[j]
                    top[j], bottom[j] = cosine * a + sine * b, sine * a - cosine * b
            else:
                for j in range(0, len(top), stride):
                    a, b = top[j], bottom[j]
                    top[j], bottom[j] = cosine * a + sine * b, sine * a - cosine * b


@loop
def reflect_columns(image: np.ndarray, stride: int, cosines: np.ndarray, sines: np.ndarray) -> None:
    """One Haar step along the rows, in place, on the pixels that are `stride` apart."""
    for c in range(image.shape[0]):
        for i in range(0, image.shape[1], stride):
            row = image[c, i]
            if stride == 1:
                for k in range(len(cosines)):
                    a, b = row[2 * k], row[2 * k + 1]
                    row[2 * k] = cosines[k] * a + sines[k] * b
                    row[2 * k + 1] = sines[k] * a - cosines[k] * b
            else:
                for k in range(len(cosines)):
                    a, b = row[2 * k * stride], row[(2 * k + 1) * stride]
                    row[2 * k * stride] = cosines[k] * a + sines[k] * b
                    row[(2 * k + 1) * stride] = sines[k] * a - cosines[k] * b


@loop
def _combine(out: np.ndarray, a: np.ndarray, b: np.ndarray, shift: int, sign: int) -> None:
    """out[j] = (a[j] + sign · b[j + shift]) / 2, around the end."""
    width, half, signed = len(out), np.float32(0.5), np.float32(0.5 * sign)
    inside = width - shift % width
    ahead, tail, rest = b[width - inside :], out[inside:], a[inside:]
    for j in range(inside):
        out[j] = half * a[j] + signed * ahead[j]
    for j in range(width - inside):
        tail[j] = half * rest[j] + signed * b[j]


@loop
def undecimated_analysis(image: np.ndarray, levels: int) -> np.ndarray:
    channels, height, width = image.shape
    bands = np.empty((channels, 3 * levels * height, width), image.dtype)
    low, high = np.empty(width, image.dtype), np.empty(width, image.dtype)
    for c in range(channels):
        fine, coarse = image[c].copy(), np.empty_like(image[c])
        for level in range(levels):
            shift, first = 2**level, 3 * level * height
            for i in range(height):
                _combine(low, fine[i], fine[(i + shift) % height], 0, 1)
                _combine(high, fine[i], fine[(i + shift) % height], 0, -1)
                _combine(coarse[i], low, low, shift, 1)
                _combine(bands[c, first + i], low, low, shift, -1)
                _combine(bands[c, first + height + i], high, high, shift, 1)
                _combine(bands[c, first + 2 * height + i], high, high, shift, -1)
            fine, coarse = coarse, fine
    return bands


@loop
def _merge(out: np.ndarray, a: np.ndarray, b: np.ndarray, shift: int, rows: np.ndarray) -> None:
    """Half the adjoint of one step along a row, from its sum `a` and its difference `b`."""
    _combine(rows[0], a, b, 0, 1)
    _combine(rows[1], a, b, 0, -1)
    _combine(out, rows[0], rows[1], -shift, 1)


@loop
def undecimated_synthesis(bands: np.ndarray, levels: int) -> np.ndarray:
    channels, height, width = bands.shape[0], bands.shape[1] // (3 * levels), bands.shape[2]
    image = np.zeros((channels, height, width), bands.dtype)
    halves, rows = np.empty((2, height, width), bands.dtype), np.empty((2, width), bands.dtype)
    for c in range(channels):
        for level in range(levels - 1, -1, -1):
            shift, first = 2**level, 3 * level * height
            for i in range(height):
                _merge(halves[0, i], image[c, i], bands[c, first + i], shift, rows)
                down, both = bands[c, first + height + i], bands[c, first + 2 * height + i]
                _merge(halves[1, i], down, both, shift, rows)
            for i in range(height):
                out, low, high = image[c, i], halves[0, i], halves[1, i]
                above = (i - shift) % height
                low_above, high_above = halves[0, above], halves[1, above]
                for j in range(width):
                    out[j] = low[j] + high[j] + low_above[j] - high_above[j]
    return image


@loop
def factorise_columns(across: np.ndarray, ridge: float, shift: float, factors: np.ndarray) -> None:
    """LDLᵀ of ridge + A(A + shift) for each column j, where A = across[j] - ∂² down that column.

    `factors` gets L's first subdiagonal, and 1/D. L's second subdiagonal is 1/D, two rows up.
    """
    height, width = factors.shape[1:]
    lower, inverse, older = np.zeros(width), np.zeros(width), np.zeros(width)
    for i in range(height):
        neighbours, previous = (i > 0) + (i < height - 1), 1 + (i > 1)
        stored_lower, stored_inverse = factors[0, i], factors[1, i]
        for j in range(width):
            a = across[j] + neighbours
            link = -(a + across[j] + previous + shift) - lower[j]
            pivot = ridge + a * (a + shift) + neighbours - link * link * inverse[j] - older[j]
            lower[j], older[j], inverse[j] = link * inverse[j], inverse[j], 1 / pivot
            stored_lower[j], stored_inverse[j] = lower[j], inverse[j]


@loop
def filter_columns(x: np.ndarray, across: np.ndarray, factors: np.ndarray) -> None:
    """Apply A, then the inverse of what `factorise_columns` factorised, to one plane in place."""
    height, width = x.shape
    lower, inverse = factors[0], factors[1]
    zero, rise = np.zeros(width, x.dtype), np.zeros(width, x.dtype)
    for i in range(height):
        below = x[i + 1] if i < height - 1 else x[i].copy()
        near, far = x[i - 1] if i > 0 else zero, x[i - 2] if i > 1 else zero
        _eliminate(x[i], below, rise, across, lower[i], near, inverse[max(i - 2, 0)], far)
    for i in range(height - 1, -1, -1):
        near, far = x[i + 1] if i < height - 1 else zero, x[i + 2] if i < height - 2 else zero
        _substitute(x[i], lower[min(i + 1, height - 1)], near, inverse[i], far)


# Written inside the loop over the rows, the next two run at a third of the speed.


@loop
def _eliminate(
    row: np.ndarray,
    below: np.ndarray,
    rise: np.ndarray,
    across: np.ndarray,
    link: np.ndarray,
    near: np.ndarray,
    weight: np.ndarray,
    far: np.ndarray,
) -> None:
    for j in range(len(row)):
        here, next_rise = row[j], below[j] - row[j]
        earlier = link[j] * near[j] + weight[j] * far[j]
        row[j], rise[j] = across[j] * here + (rise[j] - next_rise) - earlier, next_rise


@loop
def _substitute(
    row: np.ndarray, link: np.ndarray, near: np.ndarray, weight: np.ndarray, far: np.ndarray
) -> None:
    for j in range(len(row)):
        row[j] = weight[j] * (row[j] - far[j]) - link[j] * near[j]
