/* Complex PA-GNN's attention over users, and its gradient. See complex_pagnn/layers.py.
 *
 * All tensors are complex [matrix, user, entry]. The matrices are tiny, so each lane takes one.
 */
#include "lanes.h"

typedef struct { long matrices, users, entries; } sizes;
enum { QUERY, KEY, VALUE, SUMS, D_QUERY, D_KEY, D_VALUE, TENSORS };

/* Lanes past the last matrix repeat it. */
static void gather(const sizes *n, long first, complex *to, const float *from) {
    long count = n->users * n->entries;
    EACH(lane, LANES) {
        long matrix = first + lane < n->matrices ? first + lane : n->matrices - 1;
        const float *row = from + 2 * matrix * count;
        EACH(i, count) to[i].re[lane] = row[2 * i], to[i].im[lane] = row[2 * i + 1];
    }
}

static void scatter(const sizes *n, long first, float *to, const complex *from) {
    long count = n->users * n->entries;
    for (long lane = 0; lane < LANES && first + lane < n->matrices; lane++) {
        float *row = to + 2 * (first + lane) * count;
        EACH(i, count) row[2 * i] = from[i].re[lane], row[2 * i + 1] = from[i].im[lane];
    }
}

INLINE complex scaled(complex a, vector factor) { return (complex){a.re * factor, a.im * factor}; }

INLINE complex inner(const complex *a, const complex *b, long entries) {
    complex sum = {0};
    EACH(i, entries) add(&sum, times(a[i], conjugate(b[i])));
    return sum;
}

INLINE void add_multiple(complex *sum, complex factor, const complex *row, long entries) {
    EACH(i, entries) add(sum + i, times(factor, row[i]));
}

/* What user j adds to user k's sum or, if SUMS holds that sum's gradient, to the gradients. */
INLINE void visit(complex **at, long k, long j, long entries, int is_backward) {
    complex *query = at[QUERY] + k * entries, *sum = at[SUMS] + k * entries;
    complex *key = at[KEY] + j * entries, *value = at[VALUE] + j * entries;
    complex score = scaled(inner(query, key, entries), splat(1.0f / entries));
    vector squared = 1 + times(score, conjugate(score)).re, root;
    EACH(lane, LANES) root[lane] = __builtin_sqrtf(squared[lane]);
    complex weight = scaled(score, 0.5f / root);
    if (!is_backward) return add_multiple(sum, weight, value, entries);

    complex d_score = inner(sum, value, entries);
    add(&d_score, scaled(score, -times(d_score, conjugate(score)).re / squared));
    d_score = scaled(d_score, 0.5f / entries / root);
    add_multiple(at[D_QUERY] + k * entries, d_score, key, entries);
    add_multiple(at[D_KEY] + j * entries, conjugate(d_score), query, entries);
    add_multiple(at[D_VALUE] + j * entries, conjugate(weight), sum, entries);
}

/* The first `inputs` tensors are read, and the rest written. It returns 1 if memory ran out. */
INLINE int run(const sizes *n, float **tensors, int inputs, int all) {
    int failed = 0;
    long count = n->users * n->entries;
#pragma omp parallel for reduction(| : failed)
    for (long first = 0; first < n->matrices; first += LANES) {
        complex *at[TENSORS], *space = aligned_alloc(sizeof(vector), all * count * sizeof *space);
        failed |= !space;
        if (!space) continue;
        EACH(i, all) at[i] = space + i * count;
        EACH(i, inputs) gather(n, first, at[i], tensors[i]);
        memset(at[inputs], 0, (all - inputs) * count * sizeof *space);
        EACH(k, n->users) EACH(j, n->users) visit(at, k, j, n->entries, all == TENSORS);
        for (long i = inputs; i < all; i++) scatter(n, first, tensors[i], at[i]);
        free(space);
    }
    return failed;
}

int forward(const sizes *n, const float *_, float **tensors) { return run(n, tensors, 3, 4); }

int backward(const sizes *n, const float *_, float **tensors) { return run(n, tensors, 4, 7); }
