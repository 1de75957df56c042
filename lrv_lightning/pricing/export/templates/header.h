{% set run = header.metrics %}
/* {{ MARK }} {{ run.versions.get("lrv_lightning", "") | comment }}.
 *
 * {{ run.problem | comment }} by {{ run.proposal | comment }}, on {{ run.M }} learned {{ run.meaning_of_m | comment }}.
 * SHA-256 of the learned numbers: {{ checksum }}
 *
 * Errors of the price over {{ run.test_size }} unseen contracts, at the scale of the box. They are no bound.
{% for where, x in (("in the box", run.errors), ("on its edges", run.edge_errors)) if x %}
 *   {{ "%-13s" % where }} L1 {{ x.l1 | figure }}, L2 {{ x.l2 | figure }}, max {{ x.linf | figure }}
{% endfor %}
 * Reference: {{ run.reference.description | comment }}.
 *
 * It needs only libm, allocates nothing, and may be called from many threads at once.
 * Build it with -O3, and with no fast-math flag.
 */
#ifndef LRV_EXPORTED_{{ NAME }}_H
#define LRV_EXPORTED_{{ NAME }}_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The columns of a contract, with the box.
{% if scales_with %}
 * It holds at any common scale of: {{ scales_with | join(", ") | comment }}.
{% endif %}
{% for requirement in domain.requirements %}
 * Also, {{ requirement | comment }}.
{% endfor %}
 */
enum {
{% for parameter, words in header.ranges_in_words.items() %}
  {% set choice = domain.discrete.get(loop.index0) %}
  {% set numbers = "; it must " ~ choice.requirement if choice and choice.names else "" %}
  {% if parameter == "note" and domain.derived %}
    {% set numbers = "; these count from 0" %}
  {% elif parameter in domain.derived %}
    {% set words = "it follows from the note, so any number will do" %}
  {% endif %}
    {{ columns[loop.index0] }}, /* {{ (parameter ~ ": " ~ words ~ numbers) | comment }} */
{% endfor %}
    {{ NAME }}_PARAMETERS
};

/* The Greeks: d_x is the derivative in x, per unit of it, and d2_x the second one. */
enum {
{% for greek, constant in greeks.items() %}
  {% set x = (run.greek_errors or {}).get(greek) %}
    {{ constant }}, /* {{ greek | comment }}: {{ "L2 error %s, max %s" % (x.l2 | figure, x.linf | figure) if x else "error not measured" }}{{ "; ROUGH" if greek in run.rough_greeks }} */
{% endfor %}
    {{ NAME }}_GREEKS
};

enum { {{ NAME }}_OUTPUTS = {{ outputs }} }; /* numbers in a price, and in each Greek */

enum {
    {{ STATUS }}_OK = 0,      /* in the box, so the errors above apply */
    {{ STATUS }}_OUTSIDE = 1, /* valid, but outside the box: NaN */
    {{ STATUS }}_INVALID = 2  /* not a contract, or its payoff overflows: NaN */
};

/* Each list ends with a null pointer. */
extern const char *const {{ name }}_parameter_names[];
extern const char *const {{ name }}_greek_names[];

/* From params[n][PARAMETERS], both fill status[n], unless it is null, and return the number of
 * rows with no price. They write prices[n][OUTPUTS] or greeks[n][GREEKS][OUTPUTS]. A Greek that
 * does not exist, as on a jump, is NaN. */
size_t {{ name }}_price(const double *params, size_t n, double *prices, unsigned char *status);
size_t {{ name }}_greeks(const double *params, size_t n, double *greeks, unsigned char *status);

/* Reprices the contracts that were saved with the pricer. Returns 0 if this build is sound, and
 * else the number of faults. */
int {{ name }}_self_test(void);

#ifdef __cplusplus
}
#endif

#endif
