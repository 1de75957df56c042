/* {{ MARK }}. {{ name }}.h says what it prices, and how well.
 *
 * In order: the learned points, small functions, the maths of one contract, the control of the
 * Greeks, and the public functions.
 */

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || __FINITE_MATH_ONLY__ + 0 \
    || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__)
#error "Fast-math gives wrong prices here. Build this file with -O3, and without -Ofast or -ffast-math."
#endif

/* Clang does not tell of every such flag, but it can be told to set them aside. */
#if defined(__clang__) && __clang_major__ >= 12 && (defined(__x86_64__) || defined(_M_X64))
#pragma float_control(precise, on)
#endif

/* Only the arithmetic that is written as fma may be fused: a last bit can settle a comparison. */
#if defined(__GNUC__) && !defined(__clang__)
#define IS_GCC
#pragma GCC optimize("fp-contract=off", "no-trapping-math")
/* These keep each choice a single instruction, and let the samples of a tile overlap. */
#pragma GCC optimize("no-thread-jumps", "no-tree-pre", "no-tree-sink", "no-split-paths")
#pragma GCC optimize("schedule-insns", "sched-pressure")
#ifdef __AVX512F__
#pragma GCC target("prefer-vector-width=512")
#endif
#elif defined(_MSC_VER) && !defined(__clang__)
#pragma fp_contract(off)
#else
#pragma STDC FP_CONTRACT OFF
#endif

#include "{{ name }}.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define ALIGNED __attribute__((aligned(64)))
#define RESTRICT __restrict__
#else
#define INLINE static inline
#define ALIGNED
#define RESTRICT
#endif

/* A long formula is cut into stages. Joined again, or fully optimised, they take minutes to build. */
#if defined(IS_GCC)
#define STAGE static __attribute__((noinline, optimize("no-ivopts", "no-schedule-insns", \
    "no-schedule-insns2", "no-tree-loop-distribution", "no-tree-slp-vectorize", "no-tree-dse", \
    "no-dse", "no-gcse", "no-tree-vrp", "no-tree-loop-im", "no-move-loop-invariants", \
    "no-predictive-commoning", "no-tree-partial-pre", "no-tree-loop-distribute-patterns", \
    "fp-contract=off", "no-trapping-math", "no-thread-jumps", "no-tree-pre", "no-tree-sink", \
    "no-split-paths")))
#define SIDE_BY_SIDE _Pragma("GCC ivdep") _Pragma("GCC unroll 1")
#elif defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define STAGE static __attribute__((noinline))
#define SIDE_BY_SIDE _Pragma("clang loop vectorize(assume_safety) interleave(disable) unroll(disable)")
#else
#define STAGE static
#define SIDE_BY_SIDE
#endif

#ifdef __GLIBC__ /* A root that may set errno would stop the vectoriser. */
extern __typeof__(sqrtf) sqrtf __attribute__((const));
#endif

#if defined(FP_FAST_FMAF) || defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define FUSES 1
#else
#define FUSES 0
#endif

enum { PARAMETERS = {{ NAME }}_PARAMETERS, OUTPUTS = {{ NAME }}_OUTPUTS, MEANS = {{ code.means }} };

{% for table in code.writer.tables %}
{{ table }}

{% endfor %}
{% for helper in code.writer.helpers %}
{{ helper }}

{% endfor %}
{% for key, function in code.writer.functions.items() if key not in code.routines %}
{{ function }}

{% endfor %}
{% macro summed(function, size) %}
{% if code.terms | length > 1 %}
static void {{ function }}(const double *p, double *out)
{
    double term[{{ size }}];
    memset(out, 0, sizeof term);
  {% for term in code.terms %}
    {{ function }}{{ term }}(p, term);
    for (int i = 0; i < {{ size }}; i++) out[i] += term[i];
  {% endfor %}
}

{% endif %}
{% endmacro %}
{{ summed("means", "MEANS") }}static void value(const double *p, double *out)
{
    double found[MEANS];
    means(p, found);
    combine(found, out);
{% if code.at_once %}
    /* Whoever chooses can always stop at once. */
    double stopped;
    at_once(p, found);
    combine(found, &stopped);
    if (stopped {{ ">" if code.at_once.sign > 0 else "<" }} *out) *out = stopped;
{% endif %}
}

static int all_finite(const double *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!(fabs(x[i]) < HUGE_VAL)) return 0;
    return 1;
}

static int fill_value(const double *p, double *out)
{
    value(p, out);
    return all_finite(out, OUTPUTS);
}

{% if code.is_cloud %}
  {% for name in ("exact", "deltas") if name in code.called %}
static void {{ name }}(const double *p, double *out)
{
    double found[{{ code.sizes[name ~ "_means"] }}];
    {{ name }}_means(p, found);
    {{ name }}_weighed(found, out);
}

  {% endfor %}
{% elif "exact" in code.called %}
{{ summed("slopes", "MEANS * PARAMETERS") }}static void exact(const double *p, double *out)
{
    double found[MEANS * PARAMETERS], pairs[2 * MEANS] = {0}, moves[OUTPUTS];
    slopes(p, found);
  {% if code.has_own_combine %}
    means(p, pairs);
  {% endif %}
    for (int column = 0; column < PARAMETERS; column++) {
        for (int i = 0; i < MEANS; i++) pairs[MEANS + i] = found[i * PARAMETERS + column];
        chain(pairs, moves);
        for (int k = 0; k < OUTPUTS; k++) out[k * PARAMETERS + column] = moves[k];
    }
}

{% endif %}
{% for key in code.routines %}
{{ code.writer.functions[key] }}

{% endfor %}
static int fill_derivatives(const double *p, double *out)
{
    double price[OUTPUTS];
    greeks(p, out);
    return all_finite(out, (int){{ NAME }}_GREEKS * OUTPUTS) || fill_value(p, price);
}

/* Prices or Greeks, `width` numbers a row. */
static size_t each_row(int (*fill)(const double *, double *), size_t width, const double *params,
                       size_t n, double *results, unsigned char *status)
{
    size_t missing = 0;
    for (size_t row = 0; row < n; row++) {
        double p[PARAMETERS], is_inside, judged = {{ Verdict.OK | int }}, *out = results + row * width;
        int found = {{ STATUS }}_OK;
        complete(params + row * PARAMETERS, p);
        membership(p, &is_inside);
        if (is_inside == 0) verdict(p, &judged);
        if (judged != {{ Verdict.OK | int }})
            found = judged < {{ Verdict.INVALID | int }} ? {{ STATUS }}_OUTSIDE : {{ STATUS }}_INVALID;
        else if (!fill(p, out))
            found = {{ STATUS }}_INVALID;
        for (size_t i = 0; found && i < width; i++) out[i] = NAN;
        if (status) status[row] = (unsigned char)found;
        missing += found != {{ STATUS }}_OK;
    }
    return missing;
}

size_t {{ name }}_price(const double *params, size_t n, double *prices, unsigned char *status)
{
    return each_row(fill_value, OUTPUTS, params, n, prices, status);
}

size_t {{ name }}_greeks(const double *params, size_t n, double *greeks, unsigned char *status)
{
    return each_row(fill_derivatives, {{ NAME }}_GREEKS * (size_t)OUTPUTS, params, n, greeks, status);
}

const char *const {{ name }}_parameter_names[] = {
{% for parameter in domain.names %}
    {{ parameter | string }},
{% endfor %}
    NULL
};

const char *const {{ name }}_greek_names[] = {
{% for greek in greeks %}
    {{ greek | string }},
{% endfor %}
    NULL
};

/* Contracts, each followed by the price that it had when the pricer was saved. */
static const double probes[{{ header.probes.params | length }}][PARAMETERS + OUTPUTS] = {
{% for contract in header.probes.params %}
    {{ (contract + probe_values[loop.index0]) | numbers }},
{% endfor %}
};

int {{ name }}_self_test(void)
{
    const double tolerance = {{ "%.3g" % header.probes.tolerance }};
    double found[OUTPUTS], broken[PARAMETERS];
    unsigned char status;
    int faults = 0;
    for (size_t i = 0; i < sizeof probes / sizeof *probes; i++) {
        faults += (int){{ name }}_price(probes[i], 1, found, NULL);
        for (int k = 0; k < OUTPUTS; k++)
            faults += !(fabs(found[k] - probes[i][PARAMETERS + k]) <= tolerance);
    }
    for (int i = 0; i < PARAMETERS; i++) broken[i] = NAN;
    {{ name }}_price(broken, 1, found, &status);
    return faults + (status != {{ STATUS }}_INVALID);
}
