/* rebelo2022/seasonal by RK4, for blocks of members that the compiler vectorises. */
#include "seasonal.h"

#define LANES 64

void costs(long members, long steps, const struct model *restrict p, const double *restrict alpha,
           const double *restrict r0, double *restrict cost) {
    const double h = 9.0 / steps, start[4] = {9.73862, 4.87921, 5.54317, 0};
    for (long first = 0; first < members; first += LANES) {
        double state[4][LANES];
        for (int i = 0; i < 4; i++)
            for (int lane = 0; lane < LANES; lane++) state[i][lane] = start[i];
        for (long k = 0; k < steps; k++) {
            const double seasons[3] = {season(p, k * h), season(p, (k + 0.5) * h), season(p, (k + 1) * h)};
            for (int lane = 0; lane < LANES; lane++) {
                double y[4];
                for (int i = 0; i < 4; i++) y[i] = state[i][lane];
                step(p, r0[first + lane], alpha[first + lane], seasons, h, y);
                for (int i = 0; i < 4; i++) state[i][lane] = y[i];
            }
        }
        for (int lane = 0; lane < LANES; lane++) cost[first + lane] = state[3][lane];
    }
}
