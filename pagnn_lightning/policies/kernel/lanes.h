/* Arithmetic on vectors as wide as the processor's, to float32's precision. */
#include <stdlib.h>
#include <string.h>

#if defined __AVX512F__
#define LANES 16
#elif defined __AVX2__
#define LANES 8
#else
#define LANES 4
#endif
#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error The real part has to be the lower half of a complex number.
#endif
#define ROWS 4
#define INLINE static inline __attribute__((always_inline))
#define EACH(index, count) for (long index = 0; index < (count); index++)

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int integers __attribute__((vector_size(4 * LANES), aligned(4)));
typedef unsigned long long pairs __attribute__((vector_size(4 * LANES), aligned(4)));
typedef struct { vector re, im; } complex;

INLINE complex times(complex a, complex b) {
    return (complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE complex conjugate(complex a) { return (complex){a.re, -a.im}; }

INLINE void add(complex *sum, complex a) { sum->re += a.re, sum->im += a.im; }

/* Two vectors of complex numbers to their real and imaginary parts, or back. Shifts do that on any
 * processor, but leave the two vectors' beams in alternate lanes. */
#define BEAM_IN(lane) ((lane) / 2 + (lane) % 2 * LANES / 2)
INLINE complex exchanged(complex z) {
    pairs a = (pairs)z.re, b = (pairs)z.im;
    return (complex){(vector)(a << 32 >> 32 | b << 32), (vector)(a >> 32 | b >> 32 << 32)};
}

INLINE vector splat(float value) { return value - (vector){0}; }

INLINE vector where(integers is_true, vector a, vector b) {
    return (vector)((is_true & (integers)a) | (~is_true & (integers)b));
}

INLINE float total(vector x) {
    float sum = 0;
    EACH(lane, LANES) sum += x[lane];
    return sum;
}

/* exp(-x) = 2^k exp(r), where adding 1.5 * 2^23 rounds k and leaves it in the lowest bits. */
INLINE vector sigmoid(vector x) {
    x = where(x > 60, splat(-60), where(x < -60, splat(60), -x));
    vector shifted = x * 1.44269504f + 12582912.0f, r = x - (shifted - 12582912.0f) * 0.69314718f;
    vector series = splat(1.0f / 720);
    series = ((series * r + 1.0f / 120) * r + 1.0f / 24) * r + 1.0f / 6;
    series = ((series * r + 0.5f) * r + 1) * r + 1;
    return 1 / (1 + series * (vector)(((integers)shifted + 127) << 23));
}

/* x = 2^k m with m near 1, and log m = 2 artanh((m - 1) / (m + 1)). */
INLINE vector logarithm(vector x) {
    integers k = ((integers)x - 0x3f3504f3) >> 23;
    vector m = (vector)((integers)x - k * (1 << 23)), z = (m - 1) / (m + 1), zz = z * z;
    vector series = ((zz * (2.0f / 7) + 2.0f / 5) * zz + 2.0f / 3) * zz + 2;
    return __builtin_convertvector(k, vector) * 0.69314718f + z * series;
}

/* SiLU in place, with its derivative. */
INLINE void activate(vector *units, vector *slopes, long count) {
    EACH(i, count) {
        vector s = sigmoid(units[i]);
        units[i] *= s;
        slopes[i] = s + units[i] * (1 - s);
    }
}

/* out += W in, where W[row, column] is at row * row_step + column * column_step. */
static void add_product(vector *out, long rows, const float *w, long row_step, long column_step,
                        const vector *in, long columns) {
    for (long row = 0; row < rows; row += ROWS) {
        vector sums[ROWS];
        EACH(i, ROWS) sums[i] = out[row + i];
        EACH(column, columns) EACH(i, ROWS)
            sums[i] += w[(row + i) * row_step + column * column_step] * in[column];
        EACH(i, ROWS) out[row + i] = sums[i];
    }
}

/* The gradient of out += W in. That of W keeps its lanes apart, and `d_in` has `wanted` entries. */
static void add_gradients(const vector *d_out, long rows, const float *w, vector *d_w, long step,
                          const vector *in, long columns, vector *d_in, long wanted) {
    for (long row = 0; row < rows; row += ROWS) {
        vector factors[ROWS];
        EACH(i, ROWS) factors[i] = d_out[row + i];
        EACH(column, columns) {
            vector value = in[column];
            EACH(i, ROWS) d_w[(row + i) * step + column] += factors[i] * value;
        }
    }
    add_product(d_in, wanted, w, 1, step, d_out, rows);
}
