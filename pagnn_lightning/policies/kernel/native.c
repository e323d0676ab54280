/* Both aggregations of a precoding layer, and their gradient.
 *
 * They are thousands of products of matrices as small as 8 x 16, one set for each sample and
 * feature, on which BLAS spends most of its time getting started. Here each entry of a matrix is
 * a vector of eight features, so eight products are done at once.
 *
 *   projected  [sample, antenna, user, 3, feature]  messages M, queries Q and keys K
 *   attention  [antenna, antenna, feature]          A
 *   weights    [sample, group, user, user, lane]    W = tanh(Q'K / antennas)
 *   sums       [sample, antenna, user, 2, feature]  AM, and MW' / users
 *
 * Feature f is lane f % 8 of group f / 8.
 */

#define LANES 8
#define ROWS 4 /* A tile of sums that fits in the registers. */
#define COLUMNS 2
#define INLINE static inline __attribute__((always_inline))

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4)));

typedef struct {
    vector *first;
    long rows, columns, row_step, column_step;
} matrix;

enum { SET, ADD };

/* The matrix at [index, :, :, 0] of an array [..., rows, columns, step]. */
INLINE matrix slice(vector *array, long index, long rows, long columns, long step) {
    return (matrix){array + index * rows * columns * step, rows, columns, columns * step, step};
}

INLINE matrix transposed(matrix m) {
    return (matrix){m.first, m.columns, m.rows, m.column_step, m.row_step};
}

INLINE vector *at(matrix m, long row, long column) {
    return m.first + row * m.row_step + column * m.column_step;
}

INLINE long below(long index, long size) { return index < size ? index : size - 1; }

/* Set `out` to scale * a * b, or add that to it. A tile that overhangs repeats the last line. */
INLINE void product(matrix out, int mode, float scale, matrix a, matrix b) {
    for (long row = 0; row < out.rows; row += ROWS)
        for (long column = 0; column < out.columns; column += COLUMNS) {
            vector tile[ROWS][COLUMNS] = {0};
            for (long inner = 0; inner < a.columns; inner++)
                for (int i = 0; i < ROWS; i++)
                    for (int j = 0; j < COLUMNS; j++)
                        tile[i][j] += *at(a, below(row + i, out.rows), inner) *
                                      *at(b, inner, below(column + j, out.columns));
            for (int i = 0; i < ROWS; i++)
                for (int j = 0; j < COLUMNS; j++)
                    if (row + i < out.rows && column + j < out.columns) {
                        vector *entry = at(out, row + i, column + j);
                        *entry = mode == ADD ? *entry + scale * tile[i][j] : scale * tile[i][j];
                    }
        }
}

/* Lambert's continued fraction x / (1 + x^2 / (3 + x^2 / (5 + ...))). From 9 on, tanh is 1. */
INLINE void apply_tanh(float *values, long count) {
    for (long index = 0; index < count; index++) {
        float x = values[index] > 9 ? 9 : values[index] < -9 ? -9 : values[index];
        float upper = 27, lower = 1;
        for (int odd = 25; odd > 0; odd -= 2) {
            float next = odd * upper + x * x * lower;
            lower = upper;
            upper = next;
        }
        values[index] = x * lower / upper;
    }
}

/* A copy with its entries side by side. Spread out, they evict each other from the cache. */
INLINE matrix packed(vector *space, matrix m) {
    matrix copy = slice(space, 0, m.rows, m.columns, 1);
    for (long entry = 0; entry < m.rows * m.columns; entry++)
        space[entry] = m.first[entry * m.column_step];
    return copy;
}

/* The products stride through memory in a way that the processor can't foresee. So the work on
 * each group fetches an equal share of the next sample, `size` vectors. */
#define FETCH_AHEAD(array, size)                             \
    for (long i = 0; s + 1 < samples && i < (size); i += 2) \
        __builtin_prefetch(array + ((s + 1) * groups + g) * (size) + i, 0, 2)

/* Part `index` of an array [sample, antenna, user, parts, feature], at sample s and group g. */
#define PART(array, index, parts) \
    slice(array + (index) * groups + g, s, antennas, users, (parts) * groups)

void forward(long samples, long antennas, long users, long groups, vector *projected,
             vector *attention, vector *weights, vector *sums) {
#pragma omp parallel for collapse(2)
    for (long s = 0; s < samples; s++)
        for (long g = 0; g < groups; g++) {
            FETCH_AHEAD(projected, 3 * antennas * users);
            FETCH_AHEAD(sums, 2 * antennas * users);
            vector space[3][antennas * users];
            matrix messages = packed(space[0], PART(projected, 0, 3));
            matrix query = packed(space[1], PART(projected, 1, 3));
            matrix key = packed(space[2], PART(projected, 2, 3));
            matrix a = slice(attention + g, 0, antennas, antennas, groups);
            matrix w = slice(weights, s * groups + g, users, users, 1);

            product(w, SET, 1.0f / antennas, transposed(query), key);
            apply_tanh((float *)w.first, users * users * LANES);
            product(PART(sums, 0, 2), SET, 1, a, messages);
            product(PART(sums, 1, 2), SET, 1.0f / users, messages, transposed(w));
        }
}

/* Threads share out the features, not the samples, which all add into d_attention. */
void backward(long samples, long antennas, long users, long groups, vector *projected,
              vector *attention, vector *weights, vector *d_sums, vector *d_projected,
              vector *d_attention) {
#pragma omp parallel
    for (long s = 0; s < samples; s++)
#pragma omp for schedule(static) nowait
        for (long g = 0; g < groups; g++) {
            FETCH_AHEAD(projected, 3 * antennas * users);
            FETCH_AHEAD(d_projected, 3 * antennas * users);
            FETCH_AHEAD(d_sums, 2 * antennas * users);
            vector space[5][antennas * users], pairs[users * users];
            matrix messages = packed(space[0], PART(projected, 0, 3));
            matrix query = packed(space[1], PART(projected, 1, 3));
            matrix key = packed(space[2], PART(projected, 2, 3));
            matrix d_antennas = packed(space[3], PART(d_sums, 0, 2));
            matrix d_users = packed(space[4], PART(d_sums, 1, 2));
            matrix a = slice(attention + g, 0, antennas, antennas, groups);
            matrix d_a = slice(d_attention + g, 0, antennas, antennas, groups);
            matrix w = slice(weights, s * groups + g, users, users, 1);
            matrix d_score = slice(pairs, 0, users, users, 1);

            product(d_a, ADD, 1, d_antennas, transposed(messages));
            product(PART(d_projected, 0, 3), SET, 1, transposed(a), d_antennas);
            product(PART(d_projected, 0, 3), ADD, 1.0f / users, d_users, w);
            product(d_score, SET, 1.0f / users / antennas, transposed(d_users), messages);
            for (long pair = 0; pair < users * users; pair++)
                pairs[pair] *= 1 - w.first[pair] * w.first[pair];
            product(PART(d_projected, 1, 3), SET, 1, key, transposed(d_score));
            product(PART(d_projected, 2, 3), SET, 1, query, d_score);
        }
}
