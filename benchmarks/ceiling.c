/* The speed limit for the ensemble: the library's algebra and random bits, in vectorised C. */
#include <math.h>
#include <stdint.h>

enum { LANES = 64, CHUNK = 32 };

static inline void threefry(uint32_t k0, uint32_t k1, uint32_t *x, uint32_t *y) {
  static const int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t keys[3] = {k0, k1, k0 ^ k1 ^ 0x1BD11BDA};
  uint32_t a = *x + k0, b = *y + k1;
#pragma GCC unroll 5
  for (int group = 1; group <= 5; group++) {
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
      int bits = rotations[(group - 1) % 2][round];
      a += b;
      b = a ^ ((b << bits) | (b >> (32 - bits)));
    }
    a += keys[group % 3];
    b += keys[(group + 1) % 3] + group;
  }
  *x = a;
  *y = b;
}

/* The mean of log |slope| over `chunks` chunks, after `skipped` more, for fair choices. */
double mean_exponent(double length, double spacing, long chains, int skipped, int chunks) {
  const double far = (length + 1) * (length + 1), near = (length - 1) * (length - 1);
  double total = 0;
#pragma omp parallel for reduction(+ : total) schedule(dynamic, 8)
  for (long first = 0; first < chains; first += LANES) {
    double c[LANES], s[LANES], product[LANES];
    uint64_t word[LANES];
    for (int i = 0; i < LANES; i++) {
      double start = 2 * M_PI * (first + i + 0.5) / chains;
      c[i] = cos(start), s[i] = sin(start);
    }
    for (int chunk = 0; chunk < skipped + chunks; chunk++) {
#pragma omp simd
      for (int i = 0; i < LANES; i++) {
        uint32_t x = chunk, y = 0;
        threefry(first + i, 1, &x, &y);
        word[i] = x, product[i] = 1;
      }
      for (int step = 0; step < CHUNK; step++) {
#pragma omp simd
        for (int i = 0; i < LANES; i++) {
          double across = c[i], along = s[i] + spacing, reach = across * across + along * along;
          double parallel = length * length - 1 - reach, scale = 0.5 / reach;
          double root = sqrt((far - reach) * (reach - near));
          double normal = (word[i] >> step) & 1 ? -root : root;
          double next_c = (across * parallel + along * normal) * scale;
          double next_s = (across * normal - along * parallel) * scale;
          double gap = along - next_s, rise = c[i] + next_c;
          product[i] *= (gap * c[i] - rise * s[i]) / (gap * next_c + rise * next_s);
          c[i] = next_c, s[i] = next_s;
        }
      }
      if (chunk < skipped) continue;
#pragma omp simd reduction(+ : total)
      for (int i = 0; i < LANES; i++) total += log(fabs(product[i]));
    }
  }
  return total / ((double)chains * chunks * CHUNK);
}
