// The operators that reach further than one pixel. They follow the prelude in cuda_source.py.
// Images are contiguous, and have three spatial axes, of which the first may have length 1.

#define SIZE Index depth, Index height, Index width
#define AT(c, z, y, x, row_length) ((((c) * depth + (z)) * height + (y)) * (row_length) + (x))

struct Place { Index c, z, y, x; };

__device__ inline Place place_of(Index i, SIZE) {
  const Index row = i / width, plane = row / height;
  return {plane / depth, plane % depth, row % height, i % width};
}

// Convolution. A mirrored axis of n pixels has the period 2n.

struct Tap { double weight; Index z, y, x, step; };  // offsets within a period, and in memory

__device__ inline Index wrapped(Index at, Index n) { return at < 2 * n ? at : at - 2 * n; }

__device__ inline Index mirrored(Index at, Index n) {
  return wrapped(at, n) < n ? wrapped(at, n) : 2 * n - 1 - wrapped(at, n);
}

// A tap takes `at` to the pixel that is returned, straight or in the mirror, if that is below n.
__device__ inline Index reader(Index at, Index offset, Index n, bool mirror) {
  return mirror ? 2 * n - 1 - wrapped(at + offset, n) : wrapped(at + 2 * n - offset, n);
}

KERNEL convolve(const Real* image, Real* result, Index count, SIZE, const Tap* taps,
                Index tap_count, Index reach_z, Index reach_y, Index reach_x, Index adjoint) {
  EACH(i, count) {
    const Place p = place_of(i, depth, height, width);
    const bool inside = reach_z <= p.z && p.z < depth - reach_z && reach_y <= p.y &&
                        p.y < height - reach_y && reach_x <= p.x && p.x < width - reach_x;
    Real sum = 0;
    for (Index k = 0; k < tap_count; k++) {
      const Tap t = taps[k];
      Real value = 0;
      if (inside) {
        value = image[adjoint ? i - t.step : i + t.step];
      } else if (!adjoint) {
        value = image[AT(p.c, mirrored(p.z + t.z, depth), mirrored(p.y + t.y, height),
                         mirrored(p.x + t.x, width), width)];
      } else {
        for (int mirrors = 0; mirrors < 8; mirrors++) {
          const Index z = reader(p.z, t.z, depth, mirrors & 4);
          const Index y = reader(p.y, t.y, height, mirrors & 2);
          const Index x = reader(p.x, t.x, width, mirrors & 1);
          if (z < depth && y < height && x < width) value += image[AT(p.c, z, y, x, width)];
        }
      }
      sum += (Real)t.weight * value;
    }
    result[i] = sum;
  }
}

// The cosine transform, from one real FFT of the same size: Makhoul (1980), "A fast cosine
// transform in one and two dimensions". A spectrum has real and imaginary parts in turn.

__device__ inline Index dealt(Index at, Index n) { return at % 2 ? n - 1 - at / 2 : at / 2; }
__device__ inline Index negated(Index k, Index n) { return k ? n - k : 0; }

// The squared norm of a cosine, over the number of pixels.
__device__ inline Real energy_of(Place k) {
  return (Real)1 / ((k.z ? 2 : 1) * (k.y ? 2 : 1) * (k.x ? 2 : 1));
}

// Along each axis, even places go to the front, and odd ones to the back in reverse.
KERNEL deal(const Real* image, Real* result, Index count, SIZE, Index undo) {
  EACH(i, count) {
    const Place p = place_of(i, depth, height, width);
    const Index j = AT(p.c, dealt(p.z, depth), dealt(p.y, height), dealt(p.x, width), width);
    result[undo ? i : j] = image[undo ? j : i];
  }
}

KERNEL cosines_of_spectrum(const Real* spectrum, Real* cosines, Index count, SIZE,
                           const Real* symbol) {
  const Index pixels = depth * height * width;
  EACH(i, count) {
    const Place k = place_of(i, depth, height, width);
    const bool conjugate = k.x > width / 2;  // the FFT keeps only the other half
    Real sum = 0, terms = 0;
    for (int signs = 0; signs < 4; signs++) {
      const bool minus_z = signs & 2, minus_y = signs & 1;
      if ((minus_z && !k.z) || (minus_y && !k.y)) continue;
      const Index z = minus_z != conjugate ? negated(k.z, depth) : k.z;
      const Index y = minus_y != conjugate ? negated(k.y, height) : k.y;
      const Real* value = spectrum + 2 * AT(k.c, z, y, conjugate ? width - k.x : k.x, width / 2 + 1);
      const Real turns = (Real)(minus_z ? -k.z : k.z) / depth +
                         (Real)(minus_y ? -k.y : k.y) / height + (Real)k.x / width;
      Real sine, cosine;
      sincospi(turns / 2, &sine, &cosine);
      sum += cosine * value[0] + (conjugate ? -sine : sine) * value[1];
      terms += 1;
    }
    const Real coefficient = sum / (terms * sqrt(energy_of(k) * pixels));
    cosines[i] = symbol ? coefficient * symbol[i - k.c * pixels] : coefficient;
  }
}

// Scaled for an inverse FFT that does not divide by the number of pixels.
KERNEL spectrum_of_cosines(const Real* cosines, Real* spectrum, Index count, SIZE) {
  EACH(i, count) {
    const Place k = place_of(i, depth, height, width / 2 + 1);
    Real real = 0, imaginary = 0;
    for (int signs = 0; signs < 8; signs++) {
      const bool minus_z = signs & 4, minus_y = signs & 2, minus_x = signs & 1;
      if ((minus_z && !k.z) || (minus_y && !k.y) || (minus_x && !k.x)) continue;
      const Real value = cosines[AT(k.c, minus_z ? depth - k.z : k.z, minus_y ? height - k.y : k.y,
                                    minus_x ? width - k.x : k.x, width)];
      const int power = minus_z + minus_y + minus_x;  // of -i
      if (power % 2) imaginary += power == 1 ? -value : value;
      else real += power == 2 ? -value : value;
    }
    Real sine, cosine;
    sincospi(((Real)k.z / depth + (Real)k.y / height + (Real)k.x / width) / 2, &sine, &cosine);
    const Real scale = sqrt(energy_of(k) / (depth * height * width));
    spectrum[2 * i] = scale * (cosine * real - sine * imaginary);
    spectrum[2 * i + 1] = scale * (sine * real + cosine * imaginary);
  }
}

// One Haar step in place, on `rows` by `columns` pairs of pixels in each channel of a picture.
KERNEL reflect(Real* image, Index count, Index height, Index width, Index rows, Index columns,
               Index stride, Index down, const Real* cosines, const Real* sines) {
  EACH(i, count) {
    const Place p = place_of(i, 1, rows, columns);
    const Index y = (down ? 2 : 1) * stride * p.y, x = (down ? 1 : 2) * stride * p.x;
    Real* first = image + (p.c * height + y) * width + x;
    Real* second = first + (down ? stride * width : stride);
    const Real a = *first, b = *second;
    const Real cosine = cosines[down ? p.y : p.x], sine = sines[down ? p.y : p.x];
    *first = cosine * a + sine * b;
    *second = sine * a - cosine * b;
  }
}

// A step of Newton's search for a soft threshold, as in threshold.py.

struct Excess { double sum, count; };
struct Search { double settled; unsigned arrived; };

__device__ Excess excess_of(const Real* vectors, const float* known, Index planes, Index pixels,
                            Real level, Index block, Index blocks) {
  double sum = 0, count = 0;
  for (Index i = block * THREADS + threadIdx.x; i < pixels; i += blocks * THREADS) {
    Real square = 0;
    for (Index j = i; j < planes * pixels; j += pixels) square += vectors[j] * vectors[j];
    const Real over = (known ? known[i] : 1) * sqrt(square) - level;
    if (over > 0) sum += over, count += 1;
  }
  return {block_wide<total>(sum), block_wide<total>(count)};
}

// The last block to arrive adds up all blocks' parts, in a fixed order, and moves the threshold.
// If that has not settled, it takes the rest of its `steps` alone: so no block waits for another.
// A negative guess stands for the threshold as it is.
KERNEL newton(const Real* vectors, const float* known, Index planes, Index pixels, double budget,
              double close, double guess, Index first, Index steps, double* threshold,
              Search* search, volatile double* parts) {
  if (!first && search->settled) return;
  double level = guess < 0 ? *threshold : guess, last = 0;
  Excess excess = excess_of(vectors, known, planes, pixels, level, blockIdx.x, gridDim.x);
  if (threadIdx.x == 0) {
    parts[2 * blockIdx.x] = excess.sum;
    parts[2 * blockIdx.x + 1] = excess.count;
    __threadfence();
    last = atomicAdd(&search->arrived, 1u) == gridDim.x - 1;
    __threadfence();
  }
  if (!block_wide<largest>(last)) return;
  excess = {0, 0};
  for (unsigned block = threadIdx.x; block < gridDim.x; block += THREADS)
    excess = {excess.sum + parts[2 * block], excess.count + parts[2 * block + 1]};
  excess = {block_wide<total>(excess.sum), block_wide<total>(excess.count)};
  bool settled;
  for (;; excess = excess_of(vectors, known, planes, pixels, level, 0, 1)) {
    const double before = level;
    if (excess.count) level = largest(level + (excess.sum - budget) / excess.count, 0);
    else if (budget) level = 0;
    settled = fabs(excess.sum - budget) <= close * budget || level == before;
    if (settled || --steps == 0) break;
  }
  if (threadIdx.x == 0) {
    *threshold = level;
    *search = {(double)settled, 0};
  }
}
