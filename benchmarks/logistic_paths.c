/* Paths of dx = x(1 - x) dt + sigma x dW, by the same splitting as ecojax's, in blocks that the compiler can vectorise. */
#include <math.h>
#include <stdint.h>

enum { BLOCK = 128 };

static inline float uniform(uint32_t counter) {
    counter = (counter ^ counter >> 16) * 0x85ebca6bu;
    counter = (counter ^ counter >> 13) * 0xc2b2ae35u;
    return ((int32_t)((counter ^ counter >> 16) >> 9) + 0.5f) * 0x1p-23f;
}

static inline void drift(double h, double *x, double *total) {
    double a = *x, ka = a * (1 - a), b = a + h / 2 * ka, kb = b * (1 - b), c = a + h / 2 * kb, kc = c * (1 - c);
    double d = a + h * kc;
    *x += h / 6 * (ka + 2 * kb + 2 * kc + d * (1 - d));
    *total += h / 6 * (a + 2 * b + 2 * c + d);
}

double mean_cost(long paths, long steps, double start, double horizon, double sigma) {
    double h = horizon / steps, sum = 0;
    for (long first = 0; first < paths; first += BLOCK) {
        double x[BLOCK], total[BLOCK], dw[BLOCK];
        for (int i = 0; i < BLOCK; i++) x[i] = start, total[i] = 0;
        for (long k = 0; k < steps; k++) {
            uint32_t counter = 2 * (first * steps + k * BLOCK);
            for (int i = 0; i < BLOCK; i++)
                dw[i] = sqrtf(-2 * (float)h * logf(uniform(counter + i))) * cosf(6.2831853f * uniform(counter + BLOCK + i));
            for (int i = 0; i < BLOCK; i++) {
                drift(h / 2, x + i, total + i);
                x[i] *= 1 + sigma * dw[i] + sigma * sigma / 2 * (dw[i] * dw[i] - h);
                total[i] -= sigma * dw[i];
                drift(h / 2, x + i, total + i);
            }
        }
        for (int i = 0; i < BLOCK; i++) sum += log(x[i]) + total[i];
    }
    return sum / paths;
}
