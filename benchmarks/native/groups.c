/* An SEIR with 16 groups by Euler-Maruyama, with a noise on the infections of each group.
 * The answer is the mean of the total of I(100). */
#include "common.h"

enum { PATHS = 16384, STEPS = 1000, GROUPS = 16, ROWS = 4 };
static const double DT = 0.1, BETA = 0.03, SIGMA = 0.25, GAMMA = 0.2, MU = 0.01, NOISE = 0.002;
static double contacts[GROUPS][GROUPS];

static double tile_mean(uint32_t tile) {
  double S[GROUPS][TILE], E[GROUPS][TILE], I[GROUPS][TILE], R[GROUPS][TILE], met[GROUPS][TILE], sum = 0;
  const double noise = NOISE * sqrt(DT);
  float z[GROUPS][2][TILE];
  for (int g = 0; g < GROUPS; g++)
    for (int p = 0; p < TILE; p++) S[g][p] = 0.98, E[g][p] = 0.01, I[g][p] = 0.01, R[g][p] = 0;
  for (int n = 0; n < STEPS; n++) {
    /* Four rows at once share each load of I, and keep four sums going side by side. */
    for (int g = 0; g < GROUPS; g += ROWS)
#pragma omp simd
      for (int p = 0; p < TILE; p++) {
        double a = 0, b = 0, c = 0, d = 0;
#pragma GCC unroll 16
        for (int other = 0; other < GROUPS; other++) {
          double i = I[other][p];
          a += contacts[g][other] * i, b += contacts[g + 1][other] * i;
          c += contacts[g + 2][other] * i, d += contacts[g + 3][other] * i;
        }
        met[g][p] = a, met[g + 1][p] = b, met[g + 2][p] = c, met[g + 3][p] = d;
      }
    for (int g = 0; g < GROUPS; g++) {
      if (n % 2 == 0) normals(tile * TILE, g, n / 2, z[g]);
#pragma omp simd
      for (int p = 0; p < TILE; p++) {
        double s = S[g][p], e = E[g][p], i = I[g][p];
        double infection = s * met[g][p] * (BETA * DT + noise * z[g][n % 2][p]);
        S[g][p] = s + MU * DT * (1 - s) - infection;
        E[g][p] = e - (SIGMA + MU) * DT * e + infection;
        I[g][p] = i + (SIGMA * e - (GAMMA + MU) * i) * DT;
        R[g][p] += (GAMMA * i - MU * R[g][p]) * DT;
      }
    }
  }
  /* R is used, so that the compiler keeps it: the four compartments of a group add up to 1. */
  for (int g = 0; g < GROUPS; g++)
    for (int p = 0; p < TILE; p++) sum += 1 - S[g][p] - E[g][p] - R[g][p];
  return sum / TILE;
}

int main(void) {
  for (int g = 0; g < GROUPS; g++)
    for (int other = 0; other < GROUPS; other++) contacts[g][other] = 5.0 / GROUPS + exp(-fabs(g - other) / 3.0);
  report(tile_mean, PATHS / TILE);
}
