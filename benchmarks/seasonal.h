/* The rates of rebelo2022/seasonal, for seasonal.c and seasonal.cu.
   As in ecojax, the parameters and controls are not known when it is compiled. */
#include <math.h>

#ifndef real
#define real double
#endif
#ifndef __CUDACC__
#define __host__
#define __device__
#endif

struct model {
    real per, eta, K, a, eps1, b, sigma, eps2, ell, m, n, mu, delta, eps3, beta, k1, k2, k3, k4, u, g;
};

__host__ __device__ static inline void rates(const struct model *p, real r, real alpha, const real y[4], real out[4]) {
    real S = y[0], I = y[1], Z = y[2], room = 1 - (S + p->eta * I) / p->K;
    real infection = alpha * S * I, healthy = p->beta * S * Z / (p->a + S), infected = p->b * I * Z;
    out[0] = r * S * room - infection - healthy - p->eps1 * p->u * S;
    out[1] = infection - infected - I * (p->sigma + p->eps2 * p->u);
    out[2] = p->ell * healthy + (p->m - p->n) * infected + Z * (p->g * room - p->mu - p->delta * Z - p->eps3 * p->u);
    out[3] = p->k1 * I + p->k2 * S + p->k3 * p->u * p->u + p->k4 * p->g * p->g;
}

/* One step of RK4, in place. The three seasons are those at its start, its middle and its end. */
__host__ __device__ static inline void step(const struct model *p, real r, real alpha, const real seasons[3], real h,
                                            real y[4]) {
    real z[4], a[4], b[4], c[4], d[4];
    rates(p, r * seasons[0], alpha, y, a);
    for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * a[i];
    rates(p, r * seasons[1], alpha, z, b);
    for (int i = 0; i < 4; i++) z[i] = y[i] + h / 2 * b[i];
    rates(p, r * seasons[1], alpha, z, c);
    for (int i = 0; i < 4; i++) z[i] = y[i] + h * c[i];
    rates(p, r * seasons[2], alpha, z, d);
    for (int i = 0; i < 4; i++) y[i] += h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]);
}

static double season(const struct model *p, double t) { return 1 + p->per * cos(M_PI * t / 2 + M_PI); }
