/* The gate of complex PA-GNN, and its gradient. See complex_pagnn/gate.py for what it computes.
 *
 * In PyTorch it is some hundred small operations. Here a vector holds neighbouring beams, and goes
 * through them all while it is in the cache. The hidden units' means need a whole item (one user
 * of one sample), so the forward pass goes over an item twice, and the backward pass three times.
 *
 *   beams   [feature, item, polarization, delay, beam]  complex
 *   places  [place, beam]
 *   first   [hidden, 2 x feature + place]
 *   second  [hidden, 2 or 3, hidden]  for the units, their mean over beams, and over delays
 *   last    [2 x feature, hidden]
 */
#include "lanes.h"

typedef struct {
    long features, items, polarizations, delays, beams, places, hidden, pooled, shares;
} sizes;

typedef struct {
    sizes n;
    float bound, floor;
    float *beams, *first, *second, *last;
    long chunks, seen; /* Vectors along the beams, and inputs of the first layer. */
    vector *places, is_beam; /* [chunk, place]; and 1 in the last chunk's lanes that have a beam. */
    /* Of one item: [delay, chunk, hidden], [delay, hidden] and [chunk, hidden]. */
    vector *units, *slopes, *over_beams, *over_delays, *from_delays, *d_from_delays;
} gate;

/* ---- A chunk: one vector of beams at one delay, as [feature, polarization] ---- */

#define CLEARED(name, count) vector name[count]; memset(name, 0, sizeof name)
#define CHUNK(name) complex name[g->n.features * g->n.polarizations]

typedef struct { long item, delay, chunk; } position;

INLINE long lanes_of(const gate *g, position at) {
    long left = g->n.beams - at.chunk * LANES;
    return left < LANES ? left : LANES;
}

INLINE float *row_of(const gate *g, float *array, position at, long feature, long polarization) {
    long row = ((feature * g->n.items + at.item) * g->n.polarizations + polarization);
    return array + 2 * ((row * g->n.delays + at.delay) * g->n.beams + at.chunk * LANES);
}

INLINE vector *of_chunk(const gate *g, vector *array, position at) {
    return array + (at.delay * g->chunks + at.chunk) * g->n.hidden;
}

/* Lanes past the last beam are zero. */
static void load(const gate *g, complex *chunk, float *array, position at) {
    long lanes = lanes_of(g, at);
    EACH(f, g->n.features) EACH(p, g->n.polarizations) {
        complex *row = (complex *)row_of(g, array, at, f, p);
        if (lanes < LANES) row = memcpy(memset(chunk, 0, sizeof *row), row, 8 * lanes);
        *chunk++ = exchanged((complex){row->re, row->im});
    }
}

static void store(const gate *g, float *array, position at, complex *chunk) {
    long lanes = lanes_of(g, at);
    EACH(f, g->n.features) EACH(p, g->n.polarizations) {
        complex *row = (complex *)row_of(g, array, at, f, p), z = exchanged(*chunk);
        complex *to = lanes < LANES ? chunk : row;
        to->re = z.re, to->im = z.im;
        if (lanes < LANES) memcpy(row, chunk, 8 * lanes);
        chunk++;
    }
}

/* The first layer's inputs: log powers, real and imaginary coherences, and places. */
static void look(const gate *g, position at, const complex *b, vector *seen, vector *power) {
    long features = g->n.features, pairs = features / 2, copies = g->n.polarizations;
    EACH(f, features) {
        vector sum = {0};
        EACH(p, copies) sum += times(b[f * copies + p], conjugate(b[f * copies + p])).re;
        power[f] = g->floor + sum * (1.0f / copies);
        seen[f] = logarithm(power[f]);
    }
    EACH(f, pairs) {
        complex sum = {0};
        EACH(p, copies) add(&sum, times(b[f * copies + p], conjugate(b[(pairs + f) * copies + p])));
        vector scale = (2.0f / copies) / (power[f] + power[pairs + f]);
        seen[features + f] = sum.re * scale, seen[features + pairs + f] = sum.im * scale;
    }
    EACH(i, g->n.places) seen[2 * features + i] = g->places[at.chunk * g->n.places + i];
}

static void look_back(const gate *g, const complex *b, const vector *seen, const vector *power,
                      const vector *d_seen, complex *d_b) {
    long features = g->n.features, pairs = features / 2, copies = g->n.polarizations;
    EACH(f, pairs) {
        long re = features + f, im = re + pairs;
        vector scale = (2.0f / copies) / (power[f] + power[pairs + f]);
        vector shared = (d_seen[re] * seen[re] + d_seen[im] * seen[im]) * scale;
        complex d_product = {d_seen[re] * scale, d_seen[im] * scale};
        EACH(side, 2) {
            long own = side * pairs + f, other = (1 - side) * pairs + f;
            vector d_power = (2.0f / copies) * d_seen[own] / power[own] - shared;
            EACH(p, copies) {
                complex value = b[own * copies + p], *sum = d_b + own * copies + p;
                add(sum, (complex){d_power * value.re, d_power * value.im});
                add(sum, times(side ? conjugate(d_product) : d_product, b[other * copies + p]));
            }
        }
    }
}

/* ---- An item ---- */

INLINE int pools_delays(const gate *g) { return g->n.pooled == 3 * g->n.hidden; }

/* The first layer's units, their means, and what the mean over delays gives the second layer. */
static void first_layer(gate *g, long item) {
    long hidden = g->n.hidden;
    memset(g->over_beams, 0, (g->n.delays + 3 * g->chunks) * hidden * sizeof(vector));
    EACH(delay, g->n.delays) {
        vector *over_beams = g->over_beams + delay * hidden;
        EACH(chunk, g->chunks) {
            position at = {item, delay, chunk};
            vector seen[g->seen], power[g->n.features];
            vector *units = of_chunk(g, g->units, at), *slopes = of_chunk(g, g->slopes, at);
            CHUNK(b);
            load(g, b, g->beams, at);
            look(g, at, b, seen, power);
            memset(units, 0, hidden * sizeof(vector));
            add_product(units, hidden, g->first, g->seen, 1, seen, g->seen);
            activate(units, slopes, hidden);
            if (chunk == g->chunks - 1)
                EACH(h, hidden) units[h] *= g->is_beam, slopes[h] *= g->is_beam;
            EACH(h, hidden) {
                over_beams[h] += units[h];
                g->over_delays[chunk * hidden + h] += units[h] * (1.0f / g->n.delays);
            }
        }
        EACH(h, hidden) over_beams[h] = splat(total(over_beams[h]) / g->n.beams);
    }
    EACH(chunk, pools_delays(g) * g->chunks)
        add_product(g->from_delays + chunk * hidden, hidden, g->second + 2 * hidden, g->n.pooled, 1,
                    g->over_delays + chunk * hidden, hidden);
}

#define FROM_BEAMS(name, delay)                                           \
    CLEARED(name, hidden);                                                \
    add_product(name, hidden, g->second + hidden, g->n.pooled, 1,         \
                g->over_beams + (delay) * hidden, hidden)

/* The second layer's units and slopes, and the gains: real parts, then imaginary ones. */
static void find_gains(const gate *g, position at, const vector *from_beams, vector *units,
                       vector *slopes, vector *gains) {
    long hidden = g->n.hidden, outputs = 2 * g->n.features;
    EACH(h, hidden) units[h] = from_beams[h] + g->from_delays[at.chunk * hidden + h];
    add_product(units, hidden, g->second, g->n.pooled, 1, of_chunk(g, g->units, at), hidden);
    activate(units, slopes, hidden);
    memset(gains, 0, outputs * sizeof(vector));
    add_product(gains, outputs, g->last, hidden, 1, units, hidden);
    if (g->bound)
        EACH(i, outputs) gains[i] = g->bound * (2 * sigmoid(gains[i] * (2 / g->bound)) - 1);
}

static void forward_item(gate *g, long item, float *weighed) {
    long hidden = g->n.hidden, features = g->n.features, copies = g->n.polarizations;
    first_layer(g, item);
    EACH(delay, g->n.delays) {
        FROM_BEAMS(from_beams, delay);
        EACH(chunk, g->chunks) {
            position at = {item, delay, chunk};
            vector units[hidden], slopes[hidden], gains[2 * features];
            CHUNK(b);
            find_gains(g, at, from_beams, units, slopes, gains);
            load(g, b, g->beams, at);
            EACH(f, features) {
                complex gain = {1 + gains[f], gains[features + f]};
                EACH(p, copies) b[f * copies + p] = times(b[f * copies + p], gain);
            }
            store(g, weighed, at, b);
        }
    }
}

typedef struct {
    float *weighed, *beams;
    vector *first, *second, *last;
} gradients;

/* From the output back to the first layer's units, which their own gradient then replaces. */
static void back_to_units(gate *g, position at, const vector *from_beams, vector *d_from_beams,
                          gradients d) {
    long hidden = g->n.hidden, features = g->n.features, copies = g->n.polarizations;
    vector units[hidden], slopes[hidden], gains[2 * features], d_gains[2 * features];
    CHUNK(b);
    CHUNK(d_b);
    find_gains(g, at, from_beams, units, slopes, gains);
    load(g, b, g->beams, at);
    load(g, d_b, d.weighed, at);
    EACH(f, features) {
        complex sum = {0}, gain = {1 + gains[f], gains[features + f]};
        for (long i = f * copies; i < (f + 1) * copies; i++) {
            add(&sum, times(d_b[i], conjugate(b[i])));
            d_b[i] = times(d_b[i], conjugate(gain));
        }
        d_gains[f] = sum.re, d_gains[features + f] = sum.im;
    }
    store(g, d.beams, at, d_b);
    if (g->bound)
        EACH(i, 2 * features) d_gains[i] *= 1 - gains[i] * gains[i] * (1 / (g->bound * g->bound));
    CLEARED(d_units, hidden);
    add_gradients(d_gains, 2 * features, g->last, d.last, hidden, units, hidden, d_units, hidden);
    EACH(h, hidden) {
        d_units[h] *= slopes[h];
        d_from_beams[h] += d_units[h];
        g->d_from_delays[at.chunk * hidden + h] += d_units[h];
    }
    CLEARED(d_own, hidden);
    vector *own = of_chunk(g, g->units, at);
    add_gradients(d_units, hidden, g->second, d.second, g->n.pooled, own, hidden, d_own, hidden);
    memcpy(own, d_own, sizeof d_own);
}

static void back_to_beams(gate *g, position at, gradients d) {
    long hidden = g->n.hidden, invariants = 2 * g->n.features;
    vector seen[g->seen], power[g->n.features], *d_units = of_chunk(g, g->units, at);
    CHUNK(b);
    CHUNK(d_b);
    EACH(h, hidden) {
        d_units[h] += g->over_beams[at.delay * hidden + h] + g->over_delays[at.chunk * hidden + h];
        d_units[h] *= of_chunk(g, g->slopes, at)[h];
    }
    load(g, b, g->beams, at);
    load(g, d_b, d.beams, at);
    look(g, at, b, seen, power);
    CLEARED(d_seen, invariants);
    add_gradients(d_units, hidden, g->first, d.first, g->seen, seen, g->seen, d_seen, invariants);
    look_back(g, b, seen, power, d_seen, d_b);
    store(g, d.beams, at, d_b);
}

/* Each mean, once it has been used, is replaced by what it adds to its units' gradients. */
static void backward_item(gate *g, long item, gradients d) {
    long hidden = g->n.hidden;
    first_layer(g, item);
    EACH(delay, g->n.delays) {
        FROM_BEAMS(from_beams, delay);
        CLEARED(d_from_beams, hidden);
        CLEARED(d_mean, hidden);
        vector *mean = g->over_beams + delay * hidden;
        EACH(chunk, g->chunks)
            back_to_units(g, (position){item, delay, chunk}, from_beams, d_from_beams, d);
        add_gradients(d_from_beams, hidden, g->second + hidden, d.second + hidden, g->n.pooled,
                      mean, hidden, d_mean, hidden);
        EACH(h, hidden) mean[h] = splat(total(d_mean[h]) / g->n.beams);
    }
    EACH(chunk, g->chunks) {
        CLEARED(d_mean, hidden);
        vector *mean = g->over_delays + chunk * hidden;
        if (pools_delays(g))
            add_gradients(g->d_from_delays + chunk * hidden, hidden, g->second + 2 * hidden,
                          d.second + 2 * hidden, g->n.pooled, mean, hidden, d_mean, hidden);
        EACH(h, hidden) mean[h] = d_mean[h] * (1.0f / g->n.delays);
    }
    EACH(delay, g->n.delays) EACH(chunk, g->chunks)
        back_to_beams(g, (position){item, delay, chunk}, d);
}

/* ---- All items, shared out among threads. Both functions return 1 if memory ran out. ---- */

/* A gate with space to work in, which `units` points to. Before `slopes` lie `spare` zeros. */
static gate opened(const sizes *n, const float *constants, float **tensors, long spare) {
    gate g = {*n, constants[0], constants[1], tensors[0], tensors[2], tensors[3], tensors[4]};
    g.chunks = (n->beams + LANES - 1) / LANES, g.seen = 2 * n->features + n->places;
    long row = g.chunks * n->hidden, all = n->delays * row;
    long count = 2 * all + spare + n->delays * n->hidden + 3 * row + g.chunks * n->places;
    if (!(g.units = aligned_alloc(sizeof(vector), count * sizeof(vector)))) return g;
    memset(g.units + all, 0, spare * sizeof(vector));
    g.slopes = g.units + all + spare, g.over_beams = g.slopes + all;
    g.over_delays = g.over_beams + n->delays * n->hidden;
    g.from_delays = g.over_delays + row, g.d_from_delays = g.from_delays + row;
    g.places = g.d_from_delays + row;
    EACH(chunk, g.chunks) EACH(lane, LANES) {
        long beam = chunk * LANES + BEAM_IN(lane), is_beam = beam < n->beams;
        g.is_beam[lane] = is_beam;
        EACH(i, n->places)
            g.places[chunk * n->places + i][lane] = is_beam ? tensors[1][i * n->beams + beam] : 0;
    }
    return g;
}

#define EACH_ITEM(share) for (long item = share; item < n->items; item += n->shares)

int forward(const sizes *n, const float *constants, float **tensors) {
    int failed = 0;
#pragma omp parallel for reduction(| : failed)
    EACH(share, n->shares) {
        gate g = opened(n, constants, tensors, 0);
        if (g.units) EACH_ITEM(share) forward_item(&g, item, tensors[5]);
        failed |= !g.units;
        free(g.units);
    }
    return failed;
}

int backward(const sizes *n, const float *constants, float **tensors) {
    int failed = 0;
    long counts[] = {n->hidden * (2 * n->features + n->places), n->hidden * n->pooled,
                     2 * n->features * n->hidden};
#pragma omp parallel for reduction(| : failed)
    EACH(share, n->shares) {
        long spare = counts[0] + counts[1] + counts[2];
        gate g = opened(n, constants, tensors, spare);
        failed |= !g.units;
        if (!g.units) continue;
        vector *sums = g.slopes - spare;
        gradients d = {tensors[5], tensors[6], sums, sums + counts[0], g.slopes - counts[2]};
        EACH_ITEM(share) backward_item(&g, item, d);
        EACH(layer, 3) EACH(i, counts[layer])
            tensors[7 + layer][share * counts[layer] + i] = total(*sums++);
        free(g.units);
    }
    return failed;
}
