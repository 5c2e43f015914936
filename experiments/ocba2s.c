// The speed baseline: sequential OCBA-2S on the paper's benchmark function, one core.
// usage: ocba2s MACROREPS [BUDGET] [THRESHOLD]; prints mean estimate and ns per sample.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
// It computes in float64, or with -DFLOAT32 in float32.
#ifdef FLOAT32
typedef float real;
enum { MANTISSA = 24 };
#else
typedef double real;
enum { MANTISSA = 53 };
#endif
enum { N = 500, K = 20, LEAVES = 512, M0 = 10 };
static real m[N][K], mean[N][K], m2[N][K], apsc[N][K], score[LEAVES], alpha;
static int next[N], tree[2 * LEAVES];
static uint64_t state = 1;

static inline real uniform(void) {
  uint64_t z = state += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return (int64_t)((z ^ z >> 31) >> (64 - MANTISSA)) / (real)(1LL << MANTISSA);
}
static inline void sample(int i, int j) {
  real y = (real).45 + (i + 1) / (real)5000 - j / (real)5 + uniform() - (real).5;
  real d = y - mean[i][j];
  mean[i][j] += d / ++m[i][j];
  m2[i][j] += d * (y - mean[i][j]);
  real gap = m[i][j] * (mean[i][j] - alpha);
  apsc[i][j] = m2[i][j] / (m2[i][j] + gap * gap * (m[i][j] - 1) + (real)1e-30);
}
static inline void rescore(int i) {
  real product = 1, sum = 0, up = -1, down = -1;
  int ju = 0, jd = 0;
  for (int j = 0; j < K; j++) {
    real p = apsc[i][j];
    if (mean[i][j] > alpha) { product *= p; sum += p; if (p > up) up = p, ju = j; }
    else if (p > down) down = p, jd = j;
  }
  score[i] = up < 0 ? down : up / sum * product;
  next[i] = up < 0 ? jd : ju;
}
static inline void play(int q) {
  int a = tree[2 * q], b = tree[2 * q + 1];
  tree[q] = score[a] >= score[b] ? a : b;
}
int main(int argc, char **argv) {
  int reps = argc > 1 ? atoi(argv[1]) : 20, budget = argc > 2 ? atoi(argv[2]) : 300000;
  alpha = argc > 3 ? atof(argv[3]) : .54;
  double total = 0;
  clock_t start = clock();
  for (int r = 0; r < reps; r++) {
    for (int i = 0; i < LEAVES; i++) score[i] = -1, tree[LEAVES + i] = i;
    for (int i = 0; i < N; i++) {
      for (int j = 0; j < K; j++) {
        m[i][j] = mean[i][j] = m2[i][j] = 0;
        for (int l = 0; l < M0; l++) sample(i, j);
      }
      rescore(i);
    }
    for (int q = LEAVES - 1; q; q--) play(q);
    for (int t = 0; t < budget; t++) {
      int i = tree[1];
      sample(i, next[i]);
      rescore(i);
      for (int q = (LEAVES + i) / 2; q; q /= 2) play(q);
    }
    for (int i = 0; i < N; i++) {
      int above = 0;
      for (int j = 0; j < K; j++) above |= mean[i][j] > alpha;
      total += above;
    }
  }
  printf("%.5f %.1f\n", total / N / reps, 1e9 * (clock() - start) / CLOCKS_PER_SEC / reps / budget);
}
