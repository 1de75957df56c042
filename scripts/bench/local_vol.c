/* The steps of LocalVol, vectorised by hand for AVX2: the speed limit for our loop. */
#include <immintrin.h>

#define SIDE_BY_SIDE 4
#define EACH _Pragma("GCC unroll 4") for (int v = 0; v < SIDE_BY_SIDE; v++)

/* What one step needs of the contract. */
typedef struct {
    float phi, skew, c, rising, falling, wing, curvature, dt, root_dt;
} Step;

static inline __m256 local_variance(const Step *s, __m256 k)
{
    const __m256 x = k * s->phi, shifted = x + s->skew, square = shifted * shifted + s->c;
    const __m256 r = _mm256_sqrt_ps(square), f = r * 0.5f + (x * (0.5f * s->skew) + 0.5f);
    const __m256 wings = (f - s->c) * (f * s->wing + s->curvature);
    const __m256 density = r * ((r + 1) * (r + 1) - wings) + s->curvature * s->c;
    return f * square * (r * s->rising - s->falling) / density;
}

/* The mean of the last log spot over its forward. `noise` is (tiles, steps, 32). */
float mean_log_spot(const Step *table, int steps, const float *noise, int tiles)
{
    __m256 total = {0};
    for (int tile = 0; tile < tiles; tile++) {
        __m256 k[SIDE_BY_SIDE] = {{0}};
        for (const Step *s = table; s < table + steps; s++, noise += 8 * SIDE_BY_SIDE) {
            __m256 here[SIDE_BY_SIDE], vol[SIDE_BY_SIDE], up[SIDE_BY_SIDE], down[SIDE_BY_SIDE];
            EACH here[v] = local_variance(s, k[v]);
            EACH vol[v] = _mm256_sqrt_ps(here[v]);
            EACH up[v] = local_variance(s, k[v] - here[v] * (s->dt / 2) + vol[v] * s->root_dt);
            EACH down[v] = local_variance(s, k[v] - here[v] * (s->dt / 2) - vol[v] * s->root_dt);
            EACH {
                const __m256 z = _mm256_loadu_ps(noise + 8 * v);
                const __m256 above = _mm256_sqrt_ps(up[v]), below = _mm256_sqrt_ps(down[v]);
                const __m256 slope = (2 * vol[v] + above + below) * (s->root_dt / 4)
                    - (up[v] - down[v]) * (s->dt / 8);
                k[v] += slope * z + (above - below) * (s->root_dt / 4) * (z * z - 1)
                    - (2 * here[v] + up[v] + down[v]) * (s->dt / 8);
            }
        }
        EACH total += k[v];
    }
    float sum = 0;
    for (int lane = 0; lane < 8; lane++) sum += total[lane];
    return sum / (8 * SIDE_BY_SIDE * tiles);
}
