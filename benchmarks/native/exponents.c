/* jaxepi's estimator of the two exponents, written for the infected of siqs_saturated: dI = GROWTH I dt + NOISE I dW.
 *
 * It takes Platen's scheme of weak order 2, on islands of mirrored paths, at a step and at twice that step on the same
 * Brownian paths. The paths are renormalised at stops, and for the mean square also tilted and resampled.
 * The answer is the sum of the almost-sure and the mean-square exponent.
 */
#include "common.h"

enum { ISLAND = 2 * TILE, ISLANDS = 128, STEPS = 4608, BURN_IN = STEPS / 3 };
static const double DT = 0.05, GROWTH = 0.45, NOISE = 0.2, EXTRAPOLATION = 2.0 / 3;

static inline void step(double *x, double *log_ratio, const float *z, double h, int power) {
  const double root = sqrt(h), inverse = 1 / root;
  for (int half = 0; half < 2; half++)
#pragma omp simd
    for (int p = half * TILE; p < (half + 1) * TILE; p++) {
      double y = x[p], dw = (half ? -root : root) * z[p - half * TILE];
      if (power) {
        double tilt = fmax(-inverse, fmin(inverse, power * y * (NOISE * y) / (y * y)));
        log_ratio[p] -= tilt * (dw + tilt * h / 2);
        dw += tilt * h;
      }
      double slope = GROWTH * y, ahead = y + h * slope, push = NOISE * y * dw, iterated = (dw * dw - h) * inverse;
      double above = NOISE * (ahead + root * NOISE * y), below = NOISE * (ahead - root * NOISE * y);
      x[p] = y + h / 2 * (slope + GROWTH * (ahead + push)) + push / 2 + (above * (dw + iterated) + below * (dw - iterated)) / 4;
    }
}

/* Scales the paths back to the norm 1, and gives what log |I|, or the log of the mean of |I|^power, has gained. */
static inline double stop(double *x, double *log_ratio, int power, double offset) {
  double gain[ISLAND], top = -1e300, total = 0;
  for (int p = 0; p < ISLAND; p++) {
    double norm = fabs(x[p]);
    gain[p] = (power ? power : 1) * log(norm) + log_ratio[p];
    x[p] /= norm, log_ratio[p] = 0;
    total += gain[p], top = fmax(top, gain[p]);
  }
  if (!power) return total / ISLAND;
  double weight[ISLAND], parents[ISLAND], edge = 0;
  total = 0;
  for (int p = 0; p < ISLAND; p++) total += weight[p] = exp(gain[p] - top);
  memcpy(parents, x, sizeof parents);
  for (int p = 0, child = 0; p < ISLAND; p++)
    for (edge += weight[p] * ISLAND / total; child < ISLAND && child + offset < edge; child++) x[child] = parents[p];
  return top + log(total / ISLAND);
}

static inline double exponent(uint32_t island, int power) {
  double x[2][ISLAND], log_ratio[2][ISLAND] = {0}, gained[2] = {0};
  const int span = power ? 16 : 32;
  float z[2][TILE], halves[2][TILE];
  for (int p = 0; p < ISLAND; p++) x[0][p] = x[1][p] = 1;
  for (int n = 0; n < STEPS; n += 2) {
    normals(island * TILE, power, n / 2, z);
    for (int p = 0; p < TILE; p++) halves[0][p] = (z[0][p] + z[1][p]) * 0.70710678f, halves[1][p] = (z[0][p] - z[1][p]) * 0.70710678f;
    step(x[0], log_ratio[0], halves[0], DT, power);
    step(x[0], log_ratio[0], halves[1], DT, power);
    step(x[1], log_ratio[1], z[0], 2 * DT, power);
    if ((n + 2) % span) continue;
    for (int coarse = 0; coarse < 2; coarse++) {
      double gain = stop(x[coarse], log_ratio[coarse], power, (erf(z[1][coarse] * M_SQRT1_2) + 1) / 2);
      if (n >= BURN_IN) gained[coarse] += gain;
    }
  }
  return (gained[0] + EXTRAPOLATION * (gained[0] - gained[1])) / ((STEPS - BURN_IN) * DT);
}

static double both(uint32_t island) { return exponent(island, 0) + exponent(island, 2); }

int main(void) { report(both, ISLANDS); }
