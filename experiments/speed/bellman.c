/* The compiled baseline: one leg at a time in the first-level cache, seats in vector lanes, legs on threads.
 * SEATS (a multiple of 16), CLASSES and FRAMES are fixed when compiling, so the class loop unrolls. */
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

static inline float gain(float bid, const float *revenue, const float *demand) {
    float best = 0;
#pragma GCC unroll 16
    for (int k = 0; k < CLASSES; k++) {
        float line = revenue[k] - demand[k] * bid;
        best = line > best ? line : best;
    }
    return best;
}

#define EACH_SEAT _Pragma("omp simd") for (int x = 0; x < SEATS; x++)

/* Williamson's third-order Runge-Kutta method. */
static void third_order(int steps, const float *revenue, const float *demand, float *restrict bid, float *restrict slope) {
    static const float keeps[] = {0, -5.f / 9, -153.f / 128}, moves[] = {1.f / 3, 15.f / 16, 8.f / 15};
    for (int step = 0; step < steps; step++)
        for (int stage = 0; stage < 3; stage++) {
            float keep = keeps[stage], move = moves[stage] / steps;
            EACH_SEAT slope[x] = keep * slope[x] + gain(bid[x], revenue, demand);
            EACH_SEAT bid[x] += move * (slope[x] - slope[x - 1]);
        }
}

/* The paper's recursion. Its steps are so short that float32 would round them away from a bid price, and
 * no number of them would reach 0.02%. So they add up apart, and join the bid price now and then. */
static void first_order(int steps, const float *revenue, const float *demand, float *restrict bid, float *restrict slope) {
    float move = 1.f / steps;
    for (int done = 0; done < steps; done += 128) {
        _Alignas(64) float rise[SEATS] = {0};
        for (int step = done; step < steps && step < done + 128; step++) {
            EACH_SEAT slope[x] = gain(bid[x] + rise[x], revenue, demand);
            EACH_SEAT rise[x] += move * (slope[x] - slope[x - 1]);
        }
        EACH_SEAT bid[x] += rise[x];
    }
}

void solve(int legs, int order, int steps, const float *all_revenue, const float *all_demand, float *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (int leg = 0; leg < legs; leg++) {
#ifdef __SSE__
        _mm_setcsr(_mm_getcsr() | 0x8040); /* flush subnormal numbers to zero, as XLA does */
#endif
        _Alignas(64) float bid[SEATS] = {0}, padded[16 + SEATS] = {0};
        float revenue[CLASSES], demand[CLASSES];
        for (int frame = FRAMES - 1; frame >= 0; frame--) {
            memcpy(revenue, all_revenue + (leg * FRAMES + frame) * CLASSES, sizeof revenue);
            memcpy(demand, all_demand + (leg * FRAMES + frame) * CLASSES, sizeof demand);
            if (order == 1) first_order(steps, revenue, demand, bid, padded + 16);
            else third_order(steps, revenue, demand, bid, padded + 16);
        }
        memcpy(out + leg * SEATS, bid, sizeof bid);
    }
}
