/* What every kernel begins with. NVRTC has no headers, but it knows the maths library. */

typedef int int32_t;
typedef unsigned int uint32_t;

#define INLINE static __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS_PER_BLOCK)
#define THREAD ((long long)blockIdx.x * THREADS_PER_BLOCK + threadIdx.x)
#define FUSES 1

#ifdef __CUDA_ARCH__
typedef unsigned long long uint64_t;
#define INFINITY __int_as_float(0x7f800000)
#define NAN __int_as_float(0x7fffffff)

/* The hardware's approximations, which are good to about two units in the last place. */
#define APPROXIMATE(name, instruction) \
    INLINE float name(float x) { float y; asm(instruction " %0, %1;" : "=f"(y) : "f"(x)); return y; }
APPROXIMATE(quick_exp2_32, "ex2.approx.ftz.f32")
APPROXIMATE(quick_log2_32, "lg2.approx.ftz.f32")
APPROXIMATE(quick_sqrt_32, "sqrt.approx.ftz.f32")
APPROXIMATE(quick_inverse_32, "rcp.approx.ftz.f32")
#endif

INLINE float quick_div_32(float a, float b) { return a * quick_inverse_32(b); }
INLINE float quick_log_32(float x) { return quick_log2_32(x) * 0.693147181f; }

/* A NaN comes through. From Ampere on, that is one instruction. */
#if __CUDA_ARCH__ >= 800
#define EXTREME(name, instruction) \
    INLINE float name(float a, float b) \
    { float y; asm(instruction " %0, %1, %2;" : "=f"(y) : "f"(a), "f"(b)); return y; }
EXTREME(min32, "min.NaN.ftz.f32")
EXTREME(max32, "max.NaN.ftz.f32")
#else
INLINE float min32(float a, float b) { return a != a || a < b ? a : b; }
INLINE float max32(float a, float b) { return a != a || a > b ? a : b; }
#endif
INLINE double min64(double a, double b) { return a != a || a < b ? a : b; }
INLINE double max64(double a, double b) { return a != a || a > b ? a : b; }

/* In double these are long, and a copy at each use would take most of the time to compile. */
#define CALLED static __device__ __noinline__
CALLED double called_exp(double x) { return exp(x); }
CALLED double called_expm1(double x) { return expm1(x); }
CALLED double called_log(double x) { return log(x); }
CALLED double called_log1p(double x) { return log1p(x); }
CALLED double called_erf(double x) { return erf(x); }
CALLED double called_erfc(double x) { return erfc(x); }
CALLED double called_sqrt(double x) { return sqrt(x); }
CALLED double called_pow(double x, double y) { return pow(x, y); }
#define exp called_exp
#define expm1 called_expm1
#define log called_log
#define log1p called_log1p
#define erf called_erf
#define erfc called_erfc
#define sqrt called_sqrt
#define pow called_pow

/* Adds up the 32 lanes of a warp, always in the same order. */
INLINE void store_sum(double *to, double x, int lane)
{
    for (int distance = 16; distance; distance /= 2) x += __shfl_down_sync(0xffffffffu, x, distance);
    if (lane == 0) *to = x;
}
