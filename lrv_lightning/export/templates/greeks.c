{% set known, exact = code.kinks.are_known, code.has_exact_slopes %}
{% set bumps_gamma = spots and not code.is_cloud %}
/* A table has the slope in each parameter, then the curvature in each spot. */
enum { PLACES = PARAMETERS + {{ spots | length }} };
typedef double Table[PLACES][OUTPUTS];
static const int column_at[PLACES] = { {{ ((range(columns | length) | list) + spots) | join(", ") }} };
static const int has_greek[PARAMETERS] = { {% for _ in columns %}{{ (loop.index0 not in domain.discrete) | int }}{{ ", " if not loop.last }}{% endfor %} };
static const double low[PARAMETERS] = {{ domain.low | numbers }};
static const double high[PARAMETERS] = {{ domain.high | numbers }};

static const double *moved(const double *p, int column, double bump, double *copy)
{
    memcpy(copy, p, PARAMETERS * sizeof *p);
    copy[column] += bump;
    return copy;
}

static int is_valid(const double *p)
{
    double found;
    validity(p, &found);
    return found != 0;
}

/* Side 0 is upwards, and side 1 downwards. */
static int leaves_box(const double *p, int column, int side)
{
    return low[column] < high[column] && p[column] == (side ? low : high)[column];
}

static double region(const double *p)
{
{% if known %}
    double code;
    region_code(p, &code);
    return code == code ? code : 0;
{% else %}
    (void)p;
    return 0;
{% endif %}
}

/* How far each side is free: valid, and with no decision of the contract on the way. */
static void room(const double *p, int column, double bump, double reach, int stays, double *free_by)
{
    static const double shrinks[] = {{ SHRINKS | numbers }};
    double q[PARAMETERS];
    free_by[0] = free_by[1] = 0;
    for (int i = 0; i < {{ SHRINKS | length }} && free_by[0] == 0 && free_by[1] == 0; i++)
        for (int side = 0; side < 2; side++) {
            const double share = side ? -shrinks[i] : shrinks[i];
            moved(p, column, share * (reach * bump), q);
            if (is_valid(q) && region(q) == region(p) && !(stays && leaves_box(p, column, side)))
                free_by[side] = share * bump;
        }
}

static double bump_at(const double *p, int place)
{
    double given[PARAMETERS + {{ code.sizes.get("margins", 0) }}], sizes[PLACES];
    memcpy(given, p, PARAMETERS * sizeof *p);
{% if "margins" in code.sizes %}
    margins(p, given + PARAMETERS);
{% endif %}
    bump_sizes(given, sizes);
    return sizes[place];
}

static void quotient(const double *up, const double *down, double span, double *out)
{
    for (int k = 0; k < OUTPUTS; k++) out[k] = (up[k] - down[k]) / (span == 0 ? 1 : span);
}

static void difference(const double *p, int column, double up, double down, double *out)
{
    double q[PARAMETERS], above[OUTPUTS], below[OUTPUTS];
    value(moved(p, column, up, q), above);
    value(moved(p, column, down, q), below);
    quotient(above, below, up - down, out);
}

static void bumped_slope(const double *p, int column, double share, double *out)
{
    double by[2];
    room(p, column, share * bump_at(p, column), 1, {{ (not known) | int }}, by);
    difference(p, column, by[0], by[1], out);
}

{% if code.is_cloud %}
static void exact(const double *p, Table table)
{
    double found[{{ code.sizes.derivatives }}], weighed[PLACES];
    derivatives(p, found);
    weigh(found, weighed);
    memcpy(table, weighed, sizeof weighed);
}

{% elif exact %}
{{ summed("slopes", "MEANS * PARAMETERS") }}static void exact(const double *p, Table table)
{
    double found[MEANS * PARAMETERS], pairs[2 * MEANS] = {0};
    slopes(p, found);
  {% if code.has_own_combine %}
    means(p, pairs);
  {% endif %}
    for (int column = 0; column < PARAMETERS; column++) {
        for (int i = 0; i < MEANS; i++) pairs[MEANS + i] = found[i * PARAMETERS + column];
        chain(pairs, table[column]);
    }
}

{% endif %}
{% if bumps_gamma %}
static void delta(const double *p, int column, const double *by, double *out)
{
  {% if exact %}
    Table table;
    (void)by;
    exact(p, table);
    memcpy(out, table[column], sizeof *table);
  {% else %}
    const double shift = (by[0] + by[1]) / 2, half = fmax(by[0], -by[1]) / 2;
    difference(p, column, shift + half, shift - half, out);
  {% endif %}
}

/* From differences of deltas, over one bump and over two. */
static void bumped_curvature(const double *given, int place, double *out)
{
    const int column = column_at[place];
    double p[PARAMETERS], q[PARAMETERS], by[2], deltas[2][OUTPUTS], bends[2][OUTPUTS];
    settle(given, p);
    room(p, column, bump_at(p, place), {{ 2 if exact else 3 }}, 0, by);
    for (int n = 1; n <= 2; n++) {
        for (int side = 0; side < 2; side++)
            delta(moved(p, column, n * by[side], q), column, by, deltas[side]);
        quotient(deltas[0], deltas[1], n * by[0] - n * by[1], bends[n - 1]);
    }
    for (int k = 0; k < OUTPUTS; k++) {
        const double both[3] = {bends[0][k], bends[1][k], by[0] == -by[1] ? 1.0 : 0.0};
        extrapolate(both, out + k);
    }
}

{% endif %}
/* Right wherever the price is smooth. */
static void smooth(const double *p, Table table)
{
{% if exact %}
    static const int is_correlation[PARAMETERS] = { {% for _ in columns %}{{ (loop.index0 in correlations) | int }}{{ ", " if not loop.last }}{% endfor %} };
    double q[PARAMETERS];
    exact(p, table);
{% endif %}
    for (int i = 0; i < PARAMETERS; i++) {
        if (!has_greek[i])
            memset(table[i], 0, sizeof *table);
{% if exact %}
        /* At a singular matrix, part of the slope in a correlation hides in the root of zero. */
        else if (is_correlation[i] && !(is_valid(moved(p, i, {{ EDGE }}, q)) && is_valid(moved(p, i, -{{ EDGE }}, q))))
            bumped_slope(p, i, {{ ROOT_BUMP }}, table[i]);
{% else %}
        else
            bumped_slope(p, i, 1, table[i]);
{% endif %}
    }
{% if bumps_gamma %}
    for (int i = PARAMETERS; i < PLACES; i++) bumped_curvature(p, i, table[i]);
{% endif %}
}

{% if known %}
/* Whether a contract lies on a decision, or has no noise left. */
static int is_suspect(const double *p)
{
    double steps[2 * PARAMETERS], q[PARAMETERS], here[2], there[2];
    nudges(p, steps);
    landmarks(p, here);
    for (int sign = -1; sign <= 1; sign += 2) {
        for (int i = 0; i < PARAMETERS; i++) q[i] = p[i] + sign * steps[PARAMETERS + i];
        landmarks(q, there);
        if (there[0] != here[0]) return 1;
    }
    return !(here[1] > {{ NO_NOISE }});
}

/* For a contract on a kink, under a root of zero, or with no noise left. */
static void mend(const double *p, Table table)
{
    static const double reaches[] = {{ REACHES | numbers }};
    static const double width[PARAMETERS] = {{ domain.width | numbers(64, 8) }};
    double steps[2 * PARAMETERS], q[PARAMETERS], marks[2], learned[OUTPUTS], both[2], is_same;
    nudges(p, steps);
    landmarks(p, marks);
    value(p, learned);
    both[0] = learned[0];
    wide_value(p, both + 1);
    same_value(both, &is_same);
    for (int place = 0; place < PLACES; place++) {
        const int column = column_at[place], is_slope = place < PARAMETERS;
        double given[10], found[4], *entry = table[place];
        int is_on_kink = 0;
        if (!has_greek[column]) continue;
        for (int i = 0; i < 4; i++) {
            wide_value(moved(p, column, reaches[i] * steps[column], q), given + i);
            given[i] -= both[1];
            if (i < 2)
                is_on_kink |= region(q) != region(p);
            else
                given[5 + i] = is_valid(q) && !leaves_box(p, column, i - 2);
        }
        given[4] = steps[column];
        given[5] = width[column];
        given[6] = fabs(both[1]) + {{ code.kinks.typical_value }};
        given[9] = marks[1] <= {{ NO_NOISE }};
        one_sided(given, found);
        if (found[0] == 0) {
            *entry = NAN;
        } else if (given[9] != 0 && is_same != 0) {
            *entry = found[is_slope ? 2 : 3];
        } else if (is_on_kink || !all_finite(entry, 1)) {
            Table beside;
            smooth(moved(p, column, given[7] != 0 ? steps[column] : -steps[column], q), beside);
            if (is_slope && (found[1] != 0 || !all_finite(beside[place], 1)))
                bumped_slope(q, column, {{ ROOT_BUMP if exact else 1 }}, beside[place]);
            *entry = beside[place][0];
        }
    }
}

{% endif %}
static int fill_derivatives(const double *p, double *out)
{
    Table table;
    int is_whole = 1;
    double price[OUTPUTS];
    smooth(p, table);
    for (int place = 0; place < PLACES; place++) is_whole &= all_finite(table[place], OUTPUTS);
{% if known %}
    if (!is_whole || is_suspect(p)) mend(p, table);
{% endif %}
    for (int place = 0; place < PLACES; place++)
        for (int k = 0; k < OUTPUTS && has_greek[column_at[place]]; k++)
            *out++ = all_finite(table[place] + k, 1) ? table[place][k] : NAN;
    return is_whole || fill_value(p, price);
}
