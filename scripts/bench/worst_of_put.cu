/* The worst-of put as one would write it for a GPU by hand: a warp for each contract.

   `coefficients` is (10, rows), from handwritten.py. `points` is (3, count). */

extern "C" __global__ void worst_of_put(
    const float *__restrict__ coefficients, const float *__restrict__ points,
    float *__restrict__ prices, long long rows, long long count)
{
    const long long row = ((long long)blockIdx.x * THREADS_PER_BLOCK + threadIdx.x) / 32;
    const int lane = threadIdx.x % 32, n = (int)count;
    if (row >= rows) return;

    float c[9], sum = 0;
    for (int k = 0; k < 9; k++) c[k] = coefficients[k * rows + row] * 1.44269504f; /* in base two */
#pragma unroll 4
    for (int i = lane; i < n; i += 32) {
        const float u = points[i], v = points[n + i], w = points[2 * n + i];
        const float x = fmaf(c[3], u, c[0]);
        const float y = fmaf(c[5], v, fmaf(c[4], u, c[1]));
        const float z = fmaf(c[8], w, fmaf(c[7], v, fmaf(c[6], u, c[2])));
        sum += fmaxf(1 - exp2f(fminf(fminf(x, y), z)), 0);
    }
    for (int distance = 16; distance; distance /= 2)
        sum += __shfl_down_sync(0xffffffffu, sum, distance);
    if (lane == 0) prices[row] = coefficients[9 * rows + row] * sum / n;
}
