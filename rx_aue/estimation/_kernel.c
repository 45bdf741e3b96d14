/* The hot path, compiled: sums.frame_sums, sums.frame_peaks, schemes.evaluate, and health's
 * change_detector.detect_change and screen.screen.
 *
 * Those numpy functions are the definition, and explain the maths. This file repeats them step
 * by step, and tests/estimation/test_kernel.py holds the two equal. Loops are written without
 * branches or reordered additions, so that they vectorise and give one result on every CPU.
 */
#include "../kernel.h"

#include <math.h>

enum { LANES = 4, TILE = 64, PREFETCH_BYTES = 4096, COUNT_ROWS = 7, MOMENTS = 9, INVALID = -1 };
static const double MAX_FRAME_POWER = 1e90, OUTLIER_SIGMAS = 4, WARM_UP_FRAMES = 32,
                    LEARNED_PER_AVERAGED_FRAME = 4, Z_95 = 1.959964;

typedef struct {
    double user_power, noise_var, abs_alpha, max_users, columns, fresh_variance, steady_variance;
} Parameters;
typedef struct { const double *offset, *scale; } Correction;
typedef struct { double cos, sin, alpha, cosine_variance, inflation, frames; } Model;
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef float NarrowLanes __attribute__((vector_size(LANES * sizeof(float))));

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Samples from a socket need not be aligned, hence memcpy. Lanes past `parts` are zero. */
INLINE void load(Lanes *lanes, const char *from, size_t parts, size_t part_bytes)
{
    NarrowLanes narrow = {0};
    *lanes = (Lanes){0};
    memcpy(part_bytes == sizeof(float) ? (void *)&narrow : lanes, from, parts * part_bytes);
    if (part_bytes == sizeof(float))
        *lanes = (Lanes){narrow[0], narrow[1], narrow[2], narrow[3]};
}

typedef struct { Lanes r1, r2, real, crossed; } Products;

INLINE void add_products(Products *to, const char *y1, const char *y2, size_t at, size_t parts,
                         size_t part_bytes, Correction c, int corrected)
{
    Lanes a, b, offset, scale;
    load(&a, y1 + at * part_bytes, parts, part_bytes);
    load(&b, y2 + at * part_bytes, parts, part_bytes);
    if (corrected) {
        load(&offset, (const char *)(c.offset + at), parts, sizeof(double));
        load(&scale, (const char *)(c.scale + at), parts, sizeof(double));
        a = (a - offset) * scale;
        b = (b - offset) * scale;
    }
    to->r1 += a * a;
    to->r2 += b * b;
    to->real += a * b;
    to->crossed += a * (Lanes){b[1], b[0], b[3], b[2]};
}

INLINE void sum_frames(const char *y1, Py_ssize_t frames, size_t columns, size_t part_bytes,
                       Correction c, int corrected, double *sums)
{
    const size_t parts = 2 * columns, row_bytes = parts * part_bytes;
    for (; frames--; y1 += 2 * row_bytes, sums += 4) {
        Products p = {{0}};
        size_t at = 0;
        for (; at + LANES <= parts; at += LANES) {
            /* Samples come from another core, and the hardware stops fetching at each page. */
            __builtin_prefetch((const void *)((uintptr_t)y1 + 2 * at * part_bytes + PREFETCH_BYTES));
            add_products(&p, y1, y1 + row_bytes, at, LANES, part_bytes, c, corrected);
        }
        if (at < parts) /* the last of an odd number of columns */
            add_products(&p, y1, y1 + row_bytes, at, 2, part_bytes, c, corrected);
        Lanes totals = {0};
        for (int lane = 0; lane < LANES; lane++)
            totals += (Lanes){p.r1[lane], p.r2[lane], p.real[lane],
                              lane % 2 ? p.crossed[lane] : -p.crossed[lane]};
        totals /= (double)columns;
        memcpy(sums, &totals, sizeof totals);
    }
}

/* Each call has constant arguments, so that each gets a loop of its own. */
VECTORISED static void sum_any(const char *samples, Py_ssize_t frames, size_t columns,
                               size_t part_bytes, Correction c, double *sums)
{
    if (part_bytes == sizeof(float) && c.offset)
        sum_frames(samples, frames, columns, sizeof(float), c, 1, sums);
    else if (part_bytes == sizeof(float))
        sum_frames(samples, frames, columns, sizeof(float), c, 0, sums);
    else if (c.offset)
        sum_frames(samples, frames, columns, sizeof(double), c, 1, sums);
    else
        sum_frames(samples, frames, columns, sizeof(double), c, 0, sums);
}

/* Without its sign bit a float orders as an integer does, with NaN last; and that vectorises. */
#define FIND_PEAKS(name, Float, Bits, MAGNITUDE)                                                  \
    VECTORISED static void name(const char *at, Py_ssize_t frames, size_t parts, double *peaks)   \
    {                                                                                             \
        for (; frames--; at += parts * sizeof(Bits)) {                                            \
            Bits most = 0, bits;                                                                  \
            Float peak;                                                                           \
            for (size_t part = 0; part < parts; part++) {                                         \
                memcpy(&bits, at + part * sizeof bits, sizeof bits);                              \
                most = (bits & MAGNITUDE) > most ? bits & MAGNITUDE : most;                       \
            }                                                                                     \
            memcpy(&peak, &most, sizeof peak);                                                    \
            *peaks++ = peak;                                                                      \
        }                                                                                         \
    }
FIND_PEAKS(narrow_peaks, float, int32_t, INT32_MAX)
FIND_PEAKS(wide_peaks, double, int64_t, INT64_MAX)

INLINE int is_valid(const double *sums)
{
    return sums[0] + sums[1] > 0 && sums[0] + sums[1] < MAX_FRAME_POWER;
}

enum { WHOLE_FEATURES = 5, MAX_LOOK_FRAMES = 64 };
static const double MEMORY_LOOKS = 32, DRIFT_KEPT = 0.8, STEP_SIGMAS = 4.8, DRIFT_SIGMAS = 8,
                    MIN_VARIANCE = 1e-3, STEADIED = 0.02;

/* Adds each column's power and repeated power, in frames scaled by `weights`, to its antenna's. */
INLINE void tally_antennas(const char *y1, int frames, size_t columns, size_t antennas,
                           size_t part_bytes, Correction c, const double *weights, double cos,
                           double sin, double *power, double *repeated)
{
    const size_t parts = 2 * columns, row_bytes = parts * part_bytes;
    for (size_t at = 0; at < parts; at += LANES) {
        Products all = {{0}};
        for (int i = 0; i < frames; i++) {
            const char *row = y1 + 2 * i * row_bytes;
            Products p = {{0}};
            if (!weights[i])
                continue;
            if (at + LANES <= parts)
                add_products(&p, row, row + row_bytes, at, LANES, part_bytes, c, !!c.offset);
            else
                add_products(&p, row, row + row_bytes, at, 2, part_bytes, c, !!c.offset);
            all.r1 += weights[i] * (p.r1 + p.r2);
            all.real += weights[i] * p.real;
            all.crossed += weights[i] * p.crossed;
        }
        for (size_t lane = 0; lane < LANES && at + lane < parts; lane += 2) {
            const size_t antenna = (at + lane) / 2 % antennas;
            power[antenna] += (all.r1[lane] + all.r1[lane + 1]) / 2;
            repeated[antenna] += (all.real[lane] + all.real[lane + 1]) * cos
                                 + (all.crossed[lane + 1] - all.crossed[lane]) * sin;
        }
    }
}

/* change_detector._compare. `size` is the length of a row of `memory`. */
INLINE int compare(const double *features, const double *variance, int frames, double *memory,
                   size_t size)
{
    double *usual = memory, *drift = memory + size, *spread = memory + 2 * size;
    double looks = usual[size - 1], scales[WHOLE_FEATURES];
    const double gain = sqrt(frames * looks / (looks + 1));
    int surprised =
        !looks || variance[0] < STEADIED * spread[0] || spread[0] < STEADIED * variance[0];
    for (int f = 0; f < WHOLE_FEATURES; f++)
        scales[f] = sqrt(larger(variance[f], spread[f]) + MIN_VARIANCE);
    for (size_t f = 0; f < size - 1; f++) {
        const double scale = f < WHOLE_FEATURES ? scales[f] : (features[f] + usual[f]) / 2 + 1e-300;
        const double step = (features[f] - usual[f]) / scale * gain;
        drift[f] = DRIFT_KEPT * drift[f] + step;
        surprised |= (fabs(step) > STEP_SIGMAS) | (fabs(drift[f]) > DRIFT_SIGMAS);
    }
    if (surprised)
        memset(memory, 0, 3 * size * sizeof(double));
    usual[size - 1] = looks = smaller(usual[size - 1] + 1, MEMORY_LOOKS);
    for (size_t f = 0; f < size - 1; f++)
        usual[f] += (features[f] - usual[f]) * (1 / looks);
    for (int f = 0; f < WHOLE_FEATURES; f++)
        spread[f] += (variance[f] - spread[f]) / looks;
    return surprised;
}

/* change_detector.detect_change. `features` is zeroed room for a row of `memory`. */
VECTORISED static int look_at(const char *samples, int frames, size_t columns, size_t antennas,
                                size_t part_bytes, Correction c, double *memory, double *features)
{
    const size_t size = WHOLE_FEATURES + 2 * antennas + 1;
    double sums[MAX_LOOK_FRAMES][4], across[MAX_LOOK_FRAMES][4], weights[MAX_LOOK_FRAMES];
    double whole[MAX_LOOK_FRAMES][WHOLE_FEATURES], variance[WHOLE_FEATURES] = {0};
    double *share = features + WHOLE_FEATURES, *unrepeated = share + antennas;
    int count = 0;
    sum_any(samples, frames, columns, part_bytes, c, sums[0]);
    sum_any(samples + 2 * columns * part_bytes, frames - 1, columns, part_bytes, c, across[0]);
    for (int i = 0; i < frames; i++) {
        const double power = (sums[i][0] + sums[i][1]) / 2;
        if (!(weights[i] = is_valid(sums[i]) ? 1 / power : 0))
            continue;
        const int paired = i + 1 < frames && is_valid(sums[i + 1]);
        const double scale = paired ? 1 / (across[i][0] + across[i][1] + 1e-300) : 0;
        const double row[] = {log(power), sums[i][2] * weights[i], sums[i][3] * weights[i],
                              paired ? across[i][2] * scale : 0, paired ? across[i][3] * scale : 0};
        memcpy(whole[count++], row, sizeof row);
    }
    if (count < 2) {
        const int surprised = memory[size - 1] > 0;
        memory[size - 1] = 0;
        return surprised;
    }
    for (int i = 0; i < count; i++)
        for (int f = 0; f < WHOLE_FEATURES; f++)
            features[f] += whole[i][f] * (1.0 / count);
    for (int i = 0; i < count; i++)
        for (int f = 0; f < WHOLE_FEATURES; f++)
            variance[f] += (whole[i][f] - features[f]) * (whole[i][f] - features[f]) * (1.0 / count);

    const double length = sqrt(features[1] * features[1] + features[2] * features[2]);
    const double cos = length ? features[1] / length : 1, sin = length ? features[2] / length : 0;
    if (part_bytes == sizeof(float))
        tally_antennas(samples, frames, columns, antennas, sizeof(float), c, weights, cos, sin,
                       share, unrepeated);
    else
        tally_antennas(samples, frames, columns, antennas, sizeof(double), c, weights, cos, sin,
                       share, unrepeated);
    const double each = (double)antennas / (count * columns);
    for (size_t m = 0; m < antennas; m++) {
        share[m] *= each;
        unrepeated[m] = larger(share[m] - unrepeated[m] * each, 0) + 1e-6;
    }
    return compare(features, variance, count, memory, size);
}

typedef struct { double noise_var, least, edge; } Levels;
typedef struct { double users, real, imag, users_variance, cross_variance, fill, frames; } Usual;
typedef struct { const double *values; size_t times, parts; } Taps; /* parts: two an antenna */
typedef struct { double power, unrepeated; } Edge;
static const double RISE_SIGMAS = 3, FADING_SIGMAS = 6, USUAL_GAIN = 1.0 / 16, EDGE_LEAK = 0.02,
                    FILL_MARGIN = 16, FILL_FALL = 1.0 / 4, FILL_RISE = 1.0 / 32, EDGE_CHANCE = 4;
enum { FILL_PERIOD = 8 };

INLINE double part_at(const char *from, size_t at, size_t part_bytes)
{
    float narrow;
    double wide;
    memcpy(part_bytes == sizeof(float) ? (void *)&narrow : &wide, from + at * part_bytes, part_bytes);
    return part_bytes == sizeof(float) ? narrow : wide;
}

/* Leaves one output for each antenna at the start of `room`. Folding in halves vectorises for any
 * number of antennas, since the number of taps is a power of two. */
INLINE void filter(const char *from, size_t part_bytes, Taps taps, double *restrict room)
{
    size_t size = taps.times * taps.parts / 4;
    for (size_t at = 0; at < size; at++) {
        double total = 0;
        for (size_t quarter = 0; quarter < 4; quarter++)
            total += part_at(from, at + quarter * size, part_bytes) * taps.values[at + quarter * size];
        room[at] = total;
    }
    for (size /= 2; size >= taps.parts; size /= 2)
        for (size_t at = 0; at < size; at++)
            room[at] += room[at + size];
}

/* screen.edge_powers, for one frame. `room` is as large as the taps. */
INLINE Edge edge_powers(const char *y1, size_t length, size_t part_bytes, Taps taps, double *room)
{
    const size_t time_bytes = taps.parts * part_bytes;
    double *a = room, *b = room + taps.times * taps.parts / 2;
    double power = 0, real = 0, imag = 0, count = 0;
    for (size_t time = 0; time + taps.times <= length; time += taps.times / 2) {
        filter(y1 + time * time_bytes, part_bytes, taps, a);
        filter(y1 + (length + time) * time_bytes, part_bytes, taps, b);
        for (size_t i = 0, q = 1; i < taps.parts; i += 2, q += 2, count++) {
            power += a[i] * a[i] + a[q] * a[q] + b[i] * b[i] + b[q] * b[q];
            real += a[i] * b[i] + a[q] * b[q];
            imag += a[q] * b[i] - a[i] * b[q];
        }
    }
    const double mean = power / 2 / count, repeated = sqrt(real * real + imag * imag) / count;
    return (Edge){mean, smaller(mean, EDGE_CHANCE * (mean - repeated))};
}

/* screen.screen */
VECTORISED static Py_ssize_t screen_from(const char *samples, size_t length, size_t part_bytes,
                                         const double *sums, Taps taps, Levels levels, Usual *u,
                                         double *room, Py_ssize_t at, Py_ssize_t stop)
{
    for (; at < stop; at++) {
        const double *own = sums + 4 * at, power = (own[0] + own[1]) / 2;
        if (!is_valid(own))
            continue;
        const double rise = power - levels.noise_var - u->users;
        const double real = own[2] - u->real, imag = own[3] - u->imag;
        const double deviation = sqrt(u->users_variance);
        const double sigmas = deviation > 2 * levels.least ? FADING_SIGMAS : RISE_SIGMAS;
        if (fabs(rise) > larger(levels.least, sigmas * deviation))
            break;
        const int moved = larger(rise * rise, u->users_variance) > levels.least * levels.least;
        if (moved || (int64_t)u->frames % FILL_PERIOD == 0) {
            const char *frame = samples + at * 2 * length * taps.parts * part_bytes;
            const Edge edge = part_bytes == sizeof(float)
                                  ? edge_powers(frame, length, sizeof(float), taps, room)
                                  : edge_powers(frame, length, sizeof(double), taps, room);
            if (edge.unrepeated > levels.edge + (EDGE_LEAK + FILL_MARGIN * fabs(u->fill)) * power)
                break;
            const double fill = larger(edge.power - levels.noise_var, 0) / power;
            if (rise <= levels.least && power > 2 * levels.noise_var)
                u->fill += (u->fill < 0 ? 1 : fill < u->fill ? FILL_FALL : FILL_RISE) * (fill - u->fill);
        }
        u->users += USUAL_GAIN * rise;
        u->real += USUAL_GAIN * real;
        u->imag += USUAL_GAIN * imag;
        u->users_variance += USUAL_GAIN * (2 * rise * smaller(rise, 0) - u->users_variance);
        u->cross_variance += USUAL_GAIN * (real * real + imag * imag - u->cross_variance);
        u->frames++;
    }
    return at;
}

/* A tile's sums as four rows, in units of one user's power. Dividing is slow, and by 1 needless. */
typedef struct { double r1[TILE], r2[TILE], real[TILE], imag[TILE]; } Rows;

INLINE void to_rows(Rows *to, const double *sums, int frames, double user_power)
{
    for (int i = 0; i < frames; i++) {
        to->r1[i] = sums[4 * i], to->r2[i] = sums[4 * i + 1];
        to->real[i] = sums[4 * i + 2], to->imag[i] = sums[4 * i + 3];
    }
    for (int i = 0; user_power != 1 && i < frames; i++) {
        to->r1[i] /= user_power, to->r2[i] /= user_power;
        to->real[i] /= user_power, to->imag[i] /= user_power;
    }
}

/* learning.accumulate */
INLINE void accumulate(const double *sums, const Rows *own, int frames, Parameters p, Model m,
                       double *moments)
{
    double terms[MOMENTS][TILE], totals[MOMENTS];
    for (int i = 0; i < frames; i++) {
        const double r1 = own->r1[i], r2 = own->r2[i], real = own->real[i], imag = own->imag[i];
        const double power = (r1 + r2) / 2;
        const double in_phase = real * m.cos + imag * m.sin, quadrature = imag * m.cos - real * m.sin;
        const double residual = in_phase - m.alpha * (power - p.noise_var);
        const double strong = (1 - m.alpha) * (power + in_phase);
        const double weak = (1 + m.alpha) * (power - in_phase);
        const double sampling =
            strong * strong + weak * weak - 2 * (1 - m.alpha * m.alpha) * quadrature * quadrature;
        const double imbalance = (r1 - r2) * (r1 - r2) / 2;
        terms[0][i] = power - p.noise_var;
        terms[1][i] = power;
        terms[2][i] = power * power;
        terms[3][i] = real;
        terms[4][i] = imag;
        terms[5][i] = residual * residual;
        terms[6][i] = sampling / (4 * (p.columns + 1));
        terms[7][i] = imbalance;
        terms[8][i] = (r1 * r2 - real * real - imag * imag + imbalance) / p.columns;
    }
    memcpy(totals, moments, sizeof totals);
    for (int i = 0; i < frames; i++)
        if (is_valid(sums + 4 * i))
            for (int moment = 0; moment < MOMENTS; moment++)
                totals[moment] += terms[moment][i];
    memcpy(moments, totals, sizeof totals);
}

typedef struct { double count, relative_variance; } Fused;

/* One round of fused.fuse, with fused.error_terms */
INLINE Fused refine(double guess, double eig_sum, double residual, double noise_var, Model m,
                    double looks, double frames, double own_variance)
{
    const double alpha = m.alpha, users = larger(guess, 1), power = users + noise_var;
    const double needed = LEARNED_PER_AVERAGED_FRAME * frames + WARM_UP_FRAMES;
    const double trust = 1 - needed / larger(needed, m.frames), per_look = 1 / looks;
    const double in_phase = users * (users * alpha * alpha + m.cosine_variance);
    const double quadrature = users * larger(1 - alpha * alpha - m.cosine_variance, 0);
    const double var_s = (power * power + in_phase + quadrature) * per_look / 2;
    const double var_c = (power * power + in_phase - quadrature) * per_look / 2
                         + users * (m.cosine_variance / frames);
    const double cov_sc = power * users * alpha * per_look, cov_sd = cov_sc - alpha * var_s;
    const double var_d = larger(var_c - 2 * alpha * cov_sc + alpha * alpha * var_s, 1e-12 * var_s);
    const double outlier = residual / OUTLIER_SIGMAS;
    const double gain = trust * cov_sd / larger(var_d, outlier * outlier);
    return (Fused){eig_sum - gain * residual,
                   larger((var_s - gain * cov_sd) / (power * power), per_look / 2)
                       + users * own_variance / (power * power)};
}

/* schemes.evaluate, for up to TILE frames. `stride` is the length of a row of the outputs. */
INLINE void evaluate_tile(const double *sums, const double *means, const double *looks, int windowed,
                          int frames, Parameters p, Model m, double *moments, int64_t *counts,
                          double *soft, Py_ssize_t stride)
{
    double table[COUNT_ROWS][TILE], best[TILE], deviation[TILE];
    Rows rows;
    to_rows(&rows, sums, frames, p.user_power);
    accumulate(sums, &rows, frames, p, m, moments);
    if (means != sums)
        to_rows(&rows, means, frames, p.user_power);
    for (int i = 0; i < frames; i++) {
        const double r1 = rows.r1[i], r2 = rows.r2[i], real = rows.real[i], imag = rows.imag[i];
        const double eig_sum = (r1 + r2) / 2 - p.noise_var;
        const double spread = sqrt((r1 - r2) * (r1 - r2) + 4 * (real * real + imag * imag));

        const double residual = real * m.cos + imag * m.sin - m.alpha * eig_sum;
        const double columns = windowed ? looks[i] : p.columns, averaged = columns / p.columns;
        const double independent = columns / smaller(m.inflation, p.columns);
        const double own = p.steady_variance + larger(p.fresh_variance / averaged - 1 / independent, 0);
        Fused fused = refine(eig_sum, eig_sum, residual, p.noise_var, m, independent, averaged, own);
        fused = refine(fused.count, eig_sum, residual, p.noise_var, m, independent, averaged, own);

        /* fused.interval */
        const double power = larger(fused.count + p.noise_var, 0);
        const double relative = sqrt(fused.relative_variance);
        const double centre = 1 - fused.relative_variance / 9, reach = relative * (Z_95 / 3);
        const double upper = centre + reach, lower = larger(centre - reach, 0.1);

        table[0][i] = rint(eig_sum);
        table[1][i] = rint(spread / (2 * p.abs_alpha));
        table[2][i] = rint(real);
        table[3][i] = rint((eig_sum + real) / 2);
        table[4][i] = rint(fused.count);
        table[5][i] = smaller(table[4][i], ceil(power / (upper * upper * upper) - p.noise_var));
        table[6][i] = larger(table[4][i], floor(power / (lower * lower * lower) - p.noise_var));
        best[i] = fused.count;
        deviation[i] = power * relative;
    }
    for (int row = 0; row < COUNT_ROWS; row++)
        for (int i = 0; i < frames; i++)
            counts[row * stride + i] = (int64_t)smaller(larger(table[row][i], 0), p.max_users);
    for (int i = 0; i < frames; i++) {
        const int valid = is_valid(sums + 4 * i);
        soft[i] = valid ? best[i] : NAN;
        soft[stride + i] = valid ? deviation[i] : NAN;
        for (int row = 0; !valid && row < COUNT_ROWS; row++)
            counts[row * stride + i] = INVALID;
    }
}

/* Without a window much is the same for every frame, and the compiler works that out once. */
VECTORISED static void evaluate_any(const double *sums, const double *means, const double *looks,
                                    int frames, Parameters p, Model m, double *moments,
                                    int64_t *counts, double *soft, Py_ssize_t stride)
{
    if (looks)
        evaluate_tile(sums, means, looks, 1, frames, p, m, moments, counts, soft, stride);
    else
        evaluate_tile(sums, means, looks, 0, frames, p, m, moments, counts, soft, stride);
}

/* How many complex samples each of `frames` holds, or 0 if they do not come out even. */
static size_t samples_each(const Py_buffer *samples, Py_ssize_t frames)
{
    if ((samples->itemsize != 8 && samples->itemsize != 16) || !frames)
        return 0;
    return samples->len / samples->itemsize % frames ? 0 : samples->len / samples->itemsize / frames;
}

static PyObject *frame_sums(PyObject *module, PyObject *args)
{
    Py_buffer samples, sums, offset = {0}, scale = {0};
    if (!PyArg_ParseTuple(args, "y*w*|y*y*", &samples, &sums, &offset, &scale))
        return NULL;
    const Py_ssize_t frames = sums.len / (Py_ssize_t)(4 * sizeof(double));
    const size_t each = samples_each(&samples, frames);
    const int fits = !frames
                     || (each && each % 2 == 0 && offset.len == scale.len
                         && (!offset.buf || (size_t)offset.len == each * sizeof(double)));
    if (fits)
        sum_any(samples.buf, frames, each / 2, samples.itemsize / 2,
                (Correction){offset.buf, scale.buf}, sums.buf);
    return release((Py_buffer *[]){&samples, &sums, &offset, &scale, NULL}, fits);
}

static PyObject *frame_peaks(PyObject *module, PyObject *args)
{
    Py_buffer samples, peaks;
    if (!PyArg_ParseTuple(args, "y*w*", &samples, &peaks))
        return NULL;
    const Py_ssize_t frames = peaks.len / (Py_ssize_t)sizeof(double);
    const size_t each = samples_each(&samples, frames);
    if (each)
        (samples.itemsize == 8 ? narrow_peaks : wide_peaks)(samples.buf, frames, 2 * each, peaks.buf);
    return release((Py_buffer *[]){&samples, &peaks, NULL}, each || !frames);
}

static PyObject *detect_change(PyObject *module, PyObject *args)
{
    Py_buffer samples, memory, offset = {0}, scale = {0};
    int frames, surprised = 0;
    if (!PyArg_ParseTuple(args, "y*iw*|y*y*", &samples, &frames, &memory, &offset, &scale))
        return NULL;
    const Py_ssize_t size = memory.len / (Py_ssize_t)(3 * sizeof(double));
    const Py_ssize_t antennas = (size - WHOLE_FEATURES - 1) / 2;
    const size_t each = 0 < frames && frames <= MAX_LOOK_FRAMES ? samples_each(&samples, frames) : 0;
    double *features = PyMem_Calloc(size + 1, sizeof(double));
    const int fits = features && each && antennas > 0 && each % (2 * antennas) == 0
                     && offset.len == scale.len
                     && (!offset.buf || (size_t)offset.len == each * sizeof(double));
    if (fits)
        surprised = look_at(samples.buf, frames, each / 2, antennas, samples.itemsize / 2,
                              (Correction){offset.buf, scale.buf}, memory.buf, features);
    PyMem_Free(features);
    PyObject *none = release((Py_buffer *[]){&samples, &memory, &offset, &scale, NULL}, fits);
    Py_XDECREF(none);
    return none ? PyBool_FromLong(surprised) : NULL;
}

static PyObject *screen(PyObject *module, PyObject *args)
{
    PyObject *table;
    Py_buffer samples, sums, memory, values = {0};
    Levels levels;
    Py_ssize_t at;
    if (!PyArg_ParseTuple(args, "y*y*O(ddd)w*n", &samples, &sums, &table, &levels.noise_var,
                          &levels.least, &levels.edge, &memory, &at))
        return NULL;
    const Py_ssize_t frames = sums.len / (Py_ssize_t)(4 * sizeof(double));
    const size_t each = samples_each(&samples, frames);
    Taps taps = {0};
    if (!PyObject_GetBuffer(table, &values, PyBUF_ND) && values.ndim == 2 && values.itemsize == 8)
        taps = (Taps){values.buf, values.shape[0], values.shape[1]};
    double *room = PyMem_Malloc(values.len);
    const int fits = room && each && taps.times >= 4 && !(taps.times & (taps.times - 1))
                     && taps.parts && taps.parts % 2 == 0 && each % taps.parts == 0
                     && each / taps.parts >= taps.times && memory.len == sizeof(Usual) && 0 <= at;
    if (fits)
        at = screen_from(samples.buf, each / taps.parts, samples.itemsize / 2, sums.buf, taps, levels,
                         memory.buf, room, at, frames);
    PyMem_Free(room);
    PyObject *none = release((Py_buffer *[]){&samples, &sums, &memory, &values, NULL}, fits);
    Py_XDECREF(none);
    return none ? PyLong_FromSsize_t(at) : NULL;
}

static PyObject *evaluate(PyObject *module, PyObject *args)
{
    Py_buffer sums, means, looks, moments, counts, soft;
    Parameters p;
    Model m;
    Py_ssize_t start, stop;
    if (!PyArg_ParseTuple(args, "y*y*z*(ddddddd)(dddddd)w*w*w*nn", &sums, &means, &looks,
                          &p.user_power, &p.noise_var, &p.abs_alpha, &p.max_users, &p.columns,
                          &p.fresh_variance, &p.steady_variance,
                          &m.cos, &m.sin, &m.alpha, &m.cosine_variance, &m.inflation, &m.frames,
                          &moments, &counts, &soft, &start, &stop))
        return NULL;
    const Py_ssize_t row_bytes = sums.len / 4, length = row_bytes / 8;
    const int fits = means.len == sums.len && (!looks.buf || looks.len == row_bytes)
                     && moments.len == MOMENTS * 8 && counts.len == COUNT_ROWS * row_bytes
                     && soft.len == 2 * row_bytes && 0 <= start && stop <= length;
    for (Py_ssize_t at = start; fits && at < stop; at += TILE)
        evaluate_any((double *)sums.buf + 4 * at, (double *)means.buf + 4 * at,
                     looks.buf ? (double *)looks.buf + at : NULL,
                     stop - at < TILE ? (int)(stop - at) : TILE, p, m, moments.buf,
                     (int64_t *)counts.buf + at, (double *)soft.buf + at, length);
    return release((Py_buffer *[]){&sums, &means, &looks, &moments, &counts, &soft, NULL}, fits);
}

static PyMethodDef methods[] = {
    {"frame_sums", frame_sums, METH_VARARGS, NULL},
    {"frame_peaks", frame_peaks, METH_VARARGS, NULL},
    {"detect_change", detect_change, METH_VARARGS, NULL},
    {"screen", screen, METH_VARARGS, NULL},
    {"evaluate", evaluate, METH_VARARGS, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
