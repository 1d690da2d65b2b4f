/* rebelo2022/seasonal by RK4, with one member to a thread and its states in registers. */
#include <vector>

#include "seasonal.h"

__global__ void march(long members, long steps, const model p, const real *__restrict__ seasons,
                      const real *__restrict__ alpha, const real *__restrict__ r0, real *__restrict__ cost) {
    const long member = blockIdx.x * (long)blockDim.x + threadIdx.x;
    if (member >= members) return;
    const real h = real(9) / steps, r = r0[member], force = alpha[member];
    real y[4] = {9.73862, 4.87921, 5.54317, 0};
    for (long k = 0; k < steps; k++) step(&p, r, force, seasons + 2 * k, h, y);
    cost[member] = y[3];
}

/* Returns the seconds of the kernel alone, the best of five runs; or minus CUDA's error code. */
extern "C" double costs(long members, long steps, const model *p, const real *alpha, const real *r0, real *cost) {
    std::vector<real> seasons(2 * steps + 1);
    for (long k = 0; k <= 2 * steps; k++) seasons[k] = season(p, 4.5 * k / steps);
    const size_t bytes = members * sizeof(real);
    real *memory;
    if (cudaError_t error = cudaMalloc(&memory, 3 * bytes + seasons.size() * sizeof(real))) return -double(error);
    cudaMemcpy(memory, alpha, bytes, cudaMemcpyHostToDevice);
    cudaMemcpy(memory + members, r0, bytes, cudaMemcpyHostToDevice);
    cudaMemcpy(memory + 3 * members, seasons.data(), seasons.size() * sizeof(real), cudaMemcpyHostToDevice);
    cudaEvent_t begun, ended;
    cudaEventCreate(&begun);
    cudaEventCreate(&ended);
    float best = INFINITY, milliseconds = 0;
    for (int run = 0; run < 5; run++) {
        cudaEventRecord(begun);
        march<<<(members + 127) / 128, 128>>>(members, steps, *p, memory + 3 * members, memory, memory + members,
                                              memory + 2 * members);
        cudaEventRecord(ended);
        cudaEventSynchronize(ended);
        cudaEventElapsedTime(&milliseconds, begun, ended);
        best = fminf(best, milliseconds);
    }
    cudaMemcpy(cost, memory + 2 * members, bytes, cudaMemcpyDeviceToHost);
    cudaFree(memory);
    const cudaError_t error = cudaGetLastError();
    return error ? -double(error) : best / 1e3;
}
