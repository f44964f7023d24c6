/* siqs_saturated by Euler-Maruyama, written for this one model. The answer is the mean of I(10). */
#include "common.h"

enum { PATHS = 65536, STEPS = 1000, LAG = 100 };
static const double DT = 0.01;

static double tile_mean(uint32_t tile) {
  double S[TILE], I[TILE], Q[TILE], ring[LAG][TILE], sum = 0;
  const double waning = 0.2 * exp(-0.02), noise = 0.02 * sqrt(DT);
  float z[2][TILE];
  for (int p = 0; p < TILE; p++) {
    S[p] = 8, I[p] = 1, Q[p] = 0.5;
    for (int k = 0; k < LAG; k++) ring[k][p] = 0.5;
  }
  for (int n = 0; n < STEPS; n++) {
    if (n % 2 == 0) normals(tile * TILE, 0, n / 2, z);
    double *past = ring[n % LAG];
    float *w = z[n % 2];
#pragma omp simd
    for (int p = 0; p < TILE; p++) {
      double s = S[p], i = I[p], q = Q[p], back = waning * past[p];
      double infection = s * i / (1 + 0.1 * i) * (0.08 * DT + noise * w[p]);
      past[p] = q;
      S[p] = s + (1 - 0.1 * s + back) * DT - infection;
      I[p] = i - 0.35 * i * DT + infection;
      Q[p] = q + (0.2 * i - back - 0.12 * q) * DT;
    }
  }
  for (int p = 0; p < TILE; p++) sum += I[p];
  return sum / TILE;
}

int main(void) { report(tile_mean, PATHS / TILE); }
