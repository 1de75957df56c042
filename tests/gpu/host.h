/* What CUDA gives a kernel, so that g++ can run its source one thread after another. */

typedef unsigned long uint64_t;
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads)
#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")
#define memcpy __builtin_memcpy

#define UNARY(name) extern "C" double name(double); extern "C" float name##f(float);
UNARY(fabs) UNARY(rint) UNARY(floor) UNARY(trunc) UNARY(sqrt) UNARY(exp) UNARY(exp2) UNARY(expm1)
UNARY(log) UNARY(log1p) UNARY(log2) UNARY(log10) UNARY(erf) UNARY(erfc) UNARY(tanh) UNARY(sin)
UNARY(cos) UNARY(atan)
#define BINARY(name) extern "C" double name(double, double); extern "C" float name##f(float, float);
BINARY(pow) BINARY(fmod) BINARY(fmin) BINARY(fmax)
extern "C" double fma(double, double, double);
extern "C" float fmaf(float, float, float);

/* Like the hardware's approximations, these may miss the last bit, and flush what is denormal. */
static float roughly(float x)
{
    unsigned bits;
    memcpy(&bits, &x, sizeof bits);
    bits &= bits & 0x7f800000 ? ~1u : 0x80000000;
    memcpy(&x, &bits, sizeof bits);
    return x;
}
#define quick_exp2_32(x) roughly(exp2f(x))
#define quick_log2_32(x) roughly(log2f(x))
#define quick_sqrt_32(x) roughly(sqrtf(x))
#define quick_inverse_32(x) roughly(1 / (x))

static struct { unsigned x; } blockIdx, threadIdx;

/* Threads run from the last to the first, so a lane finds what the higher ones have offered. */
static double offered[1 << 14][32];
static int shuffles;
static double __shfl_down_sync(unsigned mask, double x, int distance)
{
    const int lane = threadIdx.x % 32;
    double *lanes = offered[shuffles++];
    lanes[lane] = x;
    return lane + distance < 32 ? lanes[lane + distance] : x;
}

extern "C" void launch(void (*kernel)(...), int blocks, int threads, long long *a)
{
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--; shuffles = 0)
            kernel(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11]);
}
