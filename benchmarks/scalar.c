/* SBGD in scalar C, with a list of live agents and hand-written gradients: the speed baseline.
 * Deferred elimination and the leader's stop rule. Compile with -DREAL=double or -DREAL=float,
 * -DKIND=<objective> and -DDIM=<d>, so that the compiler knows all that a specialised program would.
 */
#include <stdlib.h>
#include <string.h>
#include <tgmath.h>

typedef REAL real;
enum { FLAT_BASINS, RASTRIGIN, RASTRIGIN_SUM, ACKLEY, ROSENBROCK };
typedef struct { double p, q, descent, shrink, initial_step, tol_mass, tol_merge, tol_residual, shift; } Settings;

#define R(number) ((real)(number))
#define TAU R(6.283185307179586)
#define EACH(j) for (int j = 0; j < DIM; j++)

static inline real value(const real *x, real shift) {
    real sum = 0, waves = 0;
    if (KIND == FLAT_BASINS) {
        real y = x[0] - shift, z = y - TAU / 4;
        return exp(sin(2 * y * y)) + R(0.1) * z * z;
    }
    if (KIND == ROSENBROCK) {
        for (int j = 0; j + 1 < DIM; j++) {
            real y = x[j] - shift, z = x[j + 1] - shift - y * y;
            sum += (1 - y) * (1 - y) + 100 * z * z;
        }
        return sum;
    }
    EACH(j) { real y = x[j] - shift; sum += y * y; waves += cos(TAU * y); }
    if (KIND == ACKLEY) return -20 * exp(R(-0.2) * sqrt(sum / DIM)) - exp(waves / DIM) + R(22.718281828459045);
    return (sum - 10 * waves + 10 * DIM) / (KIND == RASTRIGIN ? DIM : 1);
}

static inline void gradient(const real *x, real shift, real *g) {
    if (KIND == FLAT_BASINS) {
        real y = x[0] - shift;
        g[0] = exp(sin(2 * y * y)) * cos(2 * y * y) * 4 * y + R(0.2) * (y - TAU / 4);
    } else if (KIND == ROSENBROCK) {
        EACH(j) g[j] = 0;
        for (int j = 0; j + 1 < DIM; j++) {
            real y = x[j] - shift, z = x[j + 1] - shift - y * y;
            g[j] += -2 * (1 - y) - 400 * y * z;
            g[j + 1] += 200 * z;
        }
    } else if (KIND == ACKLEY) {
        real sum = 0, waves = 0;
        EACH(j) { real y = x[j] - shift; sum += y * y; waves += cos(TAU * y); g[j] = sin(TAU * y); }
        real radius = sqrt(sum / DIM), ripple = exp(waves / DIM) * TAU / DIM;
        real funnel = radius > 0 ? 4 * exp(R(-0.2) * radius) / (DIM * radius) : 0;
        EACH(j) g[j] = funnel * (x[j] - shift) + ripple * g[j];
    } else {
        EACH(j) { real y = x[j] - shift; g[j] = (2 * y + 10 * TAU * sin(TAU * y)) / (KIND == RASTRIGIN ? DIM : 1); }
    }
}

static inline real power(real base, real exponent) {
    return exponent == 1 ? base : exponent == 2 ? base * base : pow(base, exponent);
}

static inline int within(const real *a, const real *b, real tol) {
    real sum = 0;
    EACH(j) { sum += (a[j] - b[j]) * (a[j] - b[j]); if (sum >= tol * tol) return 0; }
    return 1;
}

typedef struct { real x[DIM], height, mass; int root; } Agent;

static int lowest(const Agent *a, int n) {
    int best = 0;
    for (int i = 1; i < n; i++) if (a[i].height < a[best].height) best = i;
    return best;
}

static int exchange(Agent *a, int n, int best, const Settings *s) {
    real low = a[best].height, high = low, freed = 0;
    for (int i = 0; i < n; i++) if (a[i].height > high) high = a[i].height;
    int kept = 0, leader = 0;
    for (int i = 0; i < n; i++) {
        if (i == best) leader = kept;
        else if (a[i].mass < R(s->tol_mass) / n) { freed += a[i].mass; continue; }
        else if (high > low) {
            real shed = power((a[i].height - low) / (high - low), s->p) * a[i].mass;
            a[i].mass -= shed;
            freed += shed;
        }
        if (kept++ != i) a[kept - 1] = a[i];
    }
    a[leader].mass += freed;
    return kept;
}

static int descend(Agent *a, real weight, const Settings *s) {
    real g[DIM], y[DIM], slope = 0, h = s->initial_step, shift = s->shift, shrink = s->shrink;
    real smallest = h * R(1e-30);
    int tries = 0;
    gradient(a->x, shift, g);
    EACH(j) slope += g[j] * g[j];
    for (slope *= R(s->descent) * weight; h >= smallest; h *= shrink) {
        EACH(j) y[j] = a->x[j] - h * g[j];
        real height = value(y, shift);
        tries++;
        if (height <= a->height - h * slope) { memcpy(a->x, y, sizeof y); a->height = height; break; }
    }
    return tries;
}

static int merge(Agent *a, int n, real tol) {
    int kept = 0;
    for (int i = 0; i < n; i++) a[i].root = i;
    for (int i = 0; i < n; i++)
        for (int j = i + 1; j < n; j++)
            if (within(a[i].x, a[j].x, tol)) {
                real mine = a[a[j].root].height;
                if (a[j].height < a[a[i].root].height) a[i].root = j;
                if (a[i].height < mine || (a[i].height == mine && i < a[j].root)) a[j].root = i;
            }
    for (int i = 0; i < n; i++) {
        int root = i;
        while (a[root].root != root) root = a[root].root;
        if (root != i) a[root].mass += a[i].mass;
    }
    for (int i = 0; i < n; i++) if (a[i].root == i && kept++ != i) a[kept - 1] = a[i];
    return kept;
}

/* counts holds nit, nfev and njev for each trial. */
void run_trials(const real *starts, int trials, int agents, const Settings *s, real *ends, int *counts) {
    Agent *a = malloc(agents * sizeof *a);
    for (int t = 0; t < trials; t++, ends += DIM, counts += 3) {
        int n = agents, nit = 0, nfev = n, njev = 0;
        for (int i = 0; i < n; i++, starts += DIM) {
            memcpy(a[i].x, starts, sizeof a->x);
            a[i].height = value(starts, s->shift);
            a[i].mass = R(1) / n;
        }
        int best = lowest(a, n);
        for (int moving = 1; moving && nit < 1000; nit++) {
            Agent before = a[best];
            real heaviest = 0;
            n = exchange(a, n, best, s);
            for (int i = 0; i < n; i++) if (a[i].mass > heaviest) heaviest = a[i].mass;
            for (int i = 0; i < n; i++) nfev += descend(a + i, power(a[i].mass / heaviest, s->q), s);
            njev += n;
            n = merge(a, n, s->tol_merge);
            best = lowest(a, n);
            moving = !within(before.x, a[best].x, s->tol_residual) && a[best].height < before.height;
        }
        memcpy(ends, a[best].x, sizeof a->x);
        counts[0] = nit, counts[1] = nfev, counts[2] = njev;
    }
    free(a);
}
