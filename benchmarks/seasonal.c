/* rebelo2022/seasonal without control, by RK4, for blocks of members that the compiler vectorises. */
#include <math.h>

#define LANES 64

static inline void rates(double r, double alpha, const double y[4], double out[4]) {
    double S = y[0], I = y[1], Z = y[2];
    double infection = alpha * S * I, healthy = 0.04 * S * Z / (0.21 + S), infected = 0.5 * I * Z;
    out[0] = r * S * (1 - (S + I) * 0.02) - infection - healthy;
    out[1] = infection - infected - 0.15 * I;
    out[2] = 0.5 * healthy + 0.15 * infected - Z * (0.21 + 0.11 * Z);
    out[3] = S + I;
}

static double season(double t) { return 1 + 0.3 * cos(M_PI * t / 2 + M_PI); }

void costs(long members, long steps, const double *restrict alpha, const double *restrict r0, double *restrict cost) {
    const double h = 9.0 / steps, start[4] = {9.73862, 4.87921, 5.54317, 0};
    for (long first = 0; first < members; first += LANES) {
        double state[4][LANES];
        for (int i = 0; i < 4; i++)
            for (int lane = 0; lane < LANES; lane++) state[i][lane] = start[i];
        for (long k = 0; k < steps; k++) {
            const double early = season(k * h), middle = season((k + 0.5) * h), late = season((k + 1) * h);
            for (int lane = 0; lane < LANES; lane++) {
                double y[4], z[4], a[4], b[4], c[4], d[4], r = r0[first + lane], force = alpha[first + lane];
                for (int i = 0; i < 4; i++) y[i] = state[i][lane];
                rates(r * early, force, y, a);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * a[i];
                rates(r * middle, force, z, b);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * b[i];
                rates(r * middle, force, z, c);
                for (int i = 0; i < 4; i++) z[i] = y[i] + h * c[i];
                rates(r * late, force, z, d);
                for (int i = 0; i < 4; i++) state[i][lane] = y[i] + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]);
            }
        }
        for (int lane = 0; lane < LANES; lane++) cost[first + lane] = state[3][lane];
    }
}
