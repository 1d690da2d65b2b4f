/* rebelo2022/seasonal by RK4, for blocks of members that the compiler vectorises.
   As in ecojax, the parameters and controls are not known when it is compiled. */
#include <math.h>

#define LANES 64

struct model {
    double per, eta, K, a, eps1, b, sigma, eps2, ell, m, n, mu, delta, eps3, beta, k1, k2, k3, k4, u, g;
};

static inline void rates(const struct model *p, double r, double alpha, const double y[4], double out[4]) {
    double S = y[0], I = y[1], Z = y[2], room = 1 - (S + p->eta * I) / p->K;
    double infection = alpha * S * I, healthy = p->beta * S * Z / (p->a + S), infected = p->b * I * Z;
    out[0] = r * S * room - infection - healthy - p->eps1 * p->u * S;
    out[1] = infection - infected - I * (p->sigma + p->eps2 * p->u);
    out[2] = p->ell * healthy + (p->m - p->n) * infected + Z * (p->g * room - p->mu - p->delta * Z - p->eps3 * p->u);
    out[3] = p->k1 * I + p->k2 * S + p->k3 * p->u * p->u + p->k4 * p->g * p->g;
}

static double season(const struct model *p, double t) { return 1 + p->per * cos(M_PI * t / 2 + M_PI); }

void costs(long members, long steps, const struct model *restrict p, const double *restrict alpha,
           const double *restrict r0, double *restrict cost) {
    const double h = 9.0 / steps, start[4] = {9.73862, 4.87921, 5.54317, 0};
    for (long first = 0; first < members; first += LANES) {
        double state[4][LANES];
        for (int i = 0; i < 4; i++)
            for (int lane = 0; lane < LANES; lane++) state[i][lane] = start[i];
        for (long k = 0; k < steps; k++) {
            const double early = season(p, k * h), middle = season(p, (k + 0.5) * h), late = season(p, (k + 1) * h);
            for (int lane = 0; lane < LANES; lane++) {
                double y[4], z[4], a[4], b[4], c[4], d[4], r = r0[first + lane], force = alpha[first + lane];
                for (int i = 0; i < 4; i++) y[i] = state[i][lane];
                rates(p, r * early, force, y, a);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * a[i];
                rates(p, r * middle, force, z, b);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * b[i];
                rates(p, r * middle, force, z, c);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h * c[i];
                rates(p, r * late, force, z, d);
                for (int i = 0; i < 4; i++) state[i][lane] = y[i] + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]);
            }
        }
        for (int lane = 0; lane < LANES; lane++) cost[first + lane] = state[3][lane];
    }
}
