/* Scalar AMS on one core: the speed that amsjax is measured against.
 *
 * It takes the shortcuts open to a C programmer: hand-derived gradients, ziggurat normals, a
 * binary heap of levels, and of each path only the states that set a record.
 *
 *   cc -O3 -march=native -ffast-math -DMODEL=DRIFT baseline.c -lm
 *   ./a.out BETA N_REPLICAS K N_RUNS SEED
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define DRIFT 1
#define BICHANNEL 2  /* with the distance from A as coordinate */
#define ALLEN_CAHN 3 /* gamma = 1, with the magnetization */

/* ---- Random numbers: Blackman and Vigna's xoroshiro128++, Marsaglia and Tsang's ziggurat ---- */

typedef struct { uint64_t a, b; } Generator;

static inline uint64_t turn(uint64_t word, int by) { return (word << by) | (word >> (64 - by)); }

static inline uint64_t next_word(Generator *g) {
  const uint64_t word = turn(g->a + g->b, 17) + g->a, mixed = g->a ^ g->b;
  g->a = turn(g->a, 49) ^ mixed ^ (mixed << 21);
  g->b = turn(mixed, 28);
  return word;
}

static inline double next_unit(Generator *g) { return ldexp((double)(next_word(g) >> 11) + 1, -53); }

enum { LAYERS = 256 };
static double width[LAYERS + 1], density[LAYERS + 1];

static void stack_layers(void) {
  const double start_of_tail = 3.6541528853610088;
  const double at_tail = exp(-start_of_tail * start_of_tail / 2);
  const double layer_area = start_of_tail * at_tail + sqrt(M_PI / 2) * erfc(start_of_tail / M_SQRT2);
  width[0] = layer_area / at_tail;
  width[1] = start_of_tail;
  density[1] = at_tail;
  for (int layer = 1; layer < LAYERS - 1; layer++) {
    density[layer + 1] = density[layer] + layer_area / width[layer];
    width[layer + 1] = sqrt(-2 * log(density[layer + 1]));
  }
  density[LAYERS] = 1;
}

static inline double next_normal(Generator *g) {
  while (1) {
    const uint64_t word = next_word(g);
    const unsigned layer = word % LAYERS;
    const double candidate = (double)(int64_t)word * 0x1p-63 * width[layer];
    if (__builtin_expect(fabs(candidate) < width[layer + 1], 1)) return candidate;
    if (layer > 0) {
      const double rise = next_unit(g) * (density[layer + 1] - density[layer]);
      if (density[layer] + rise < exp(-candidate * candidate / 2)) return candidate;
      continue;
    }
    while (1) {
      const double beyond = sqrt(width[1] * width[1] - 2 * log(next_unit(g)));
      if (next_unit(g) * beyond < width[1]) return candidate < 0 ? -beyond : beyond;
    }
  }
}

/* ---- The models ---- */

typedef struct { double x, y; } Position;

static inline double square(double value) { return value * value; }

#if MODEL == DRIFT
static const double DT = 0.1, Z_MAX = 1.9;
static const Position START = {1, 0};
static inline double coordinate(Position p) { return p.x; }
static inline int in_a(Position p) { return p.x < 0.1; }
static inline int in_b(Position p) { return p.x > 1.9; }
static inline Position step(Position p, double spread, Generator *g) {
  return (Position){p.x + (spread * next_normal(g) - DT), 0};
}
#else
#if MODEL == BICHANNEL
static const double DT = 0.05, Z_MAX = 1.9;
static const Position START = {-0.9, 0}, WELL = {1, 0};
static inline double coordinate(Position p) { return sqrt(square(p.x + 1) + square(p.y)); }
static inline Position force(Position p) {
  const double low = p.y - 1.0 / 3, high = p.y - 5.0 / 3, xx = square(p.x), yy = square(p.y);
  const double hill = 6 * exp(-xx - square(low)), dip = 6 * exp(-xx - square(high));
  const double right = 10 * exp(-square(p.x - 1) - yy), left = 10 * exp(-square(p.x + 1) - yy);
  return (Position){
      p.x * (hill - dip - right - left - 0.8 * xx) + right - left,
      low * (hill - 0.8 * square(low)) - high * dip - p.y * (right + left),
  };
}
#else
static const double DT = 0.05, Z_MAX = 0.9;
static const Position START = {-0.9, -0.9}, WELL = {1, 1};
static inline double coordinate(Position p) { return (p.x + p.y) / 2; }
static inline Position force(Position p) {
  const double pull = 2 * (p.y - p.x);
  return (Position){p.x * (1 - square(p.x)) / 2 + pull, p.y * (1 - square(p.y)) / 2 - pull};
}
#endif
static inline int in_a(Position p) { return square(p.x + WELL.x) + square(p.y + WELL.y) < 0.0025; }
static inline int in_b(Position p) { return square(p.x - WELL.x) + square(p.y - WELL.y) < 0.0025; }
static inline Position step(Position p, double spread, Generator *g) {
  const Position f = force(p);
  const double kick_x = spread * next_normal(g), kick_y = spread * next_normal(g);
  return (Position){p.x + kick_x + DT * f.x, p.y + kick_y + DT * f.y};
}
#endif

/* ---- AMS ---- */

typedef struct { double level; Position at; } Record;
typedef struct { Record *records; size_t room; } Path;
typedef struct { double top; Path *path; } Ranked;
typedef struct { Generator generator; double spread; long long steps; int reached; } Simulator;

/* Fills the path with the records of a new trajectory from `from`, and returns the highest. */
static double simulate(Simulator *simulator, Path *path, Record from) {
  Generator g = simulator->generator;
  Position p = from.at;
  double top = from.level;
  size_t used = 1;
  long long steps = 0;
  path->records[0] = from;
  while (!in_a(p) && !in_b(p)) {
    p = step(p, simulator->spread, &g);
    steps++;
    const double level = coordinate(p);
    if (level <= top) continue;
    if (used == path->room) path->records = realloc(path->records, (path->room *= 2) * sizeof from);
    path->records[used++] = (Record){top = level, p};
  }
  simulator->generator = g;
  simulator->steps += steps;
  simulator->reached += in_b(p);
  return top;
}

/* The heap is one-based. Replicas taken from it stay in the array, just past its end. */
static inline void rise(Ranked *heap, int place) {
  const Ranked moving = heap[place];
  for (; place > 1 && moving.top < heap[place / 2].top; place /= 2) heap[place] = heap[place / 2];
  heap[place] = moving;
}

static inline void retire_lowest(Ranked *heap, int size) {
  const Ranked lowest = heap[1];
  int hole = 1;
  for (int child = 2; child < size; child *= 2) {
    child += child + 1 < size && heap[child + 1].top < heap[child].top;
    heap[hole] = heap[child];
    hole = child;
  }
  heap[hole] = heap[size];
  rise(heap, hole);
  heap[size] = lowest;
}

static double one_run(Simulator *simulator, Ranked *heap, int n, int k, long long *iterations) {
  double weight = 1;
  simulator->reached = 0;
  for (int i = 1; i <= n; i++) {
    heap[i].top = simulate(simulator, heap[i].path, (Record){coordinate(START), START});
    rise(heap, i);
  }
  while (1) {
    int alive = n;
    double level;
    do {
      level = heap[1].top;
      retire_lowest(heap, alive--);
    } while (alive > n - k || (alive > 0 && heap[1].top == level));
    if (alive == 0 || level > Z_MAX) return weight * simulator->reached / n;
    weight *= (double)alive / n;
    ++*iterations;
    for (int i = alive + 1; i <= n; i++) {
      const int parent = 1 + (int)((next_word(&simulator->generator) >> 32) * alive >> 32);
      const Record *branch = heap[parent].path->records;
      while (branch->level <= level) branch++;
      heap[i].top = simulate(simulator, heap[i].path, *branch);
    }
    for (int i = alive + 1; i <= n; i++) rise(heap, i);
  }
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **words) {
  if (count != 6) {
    fprintf(stderr, "usage: %s BETA N_REPLICAS K N_RUNS SEED\n", words[0]);
    return 2;
  }
  const int n = atoi(words[2]), k = atoi(words[3]), n_runs = atoi(words[4]);
  Simulator simulator = {{0x9E3779B97F4A7C15u, atoll(words[5])}, sqrt(2 * DT / atof(words[1])), 0, 0};
  for (int i = 0; i < 32; i++) next_word(&simulator.generator);
  stack_layers();

  Ranked *heap = malloc((n + 1) * sizeof *heap);
  Path *paths = malloc(n * sizeof *paths);
  for (int i = 0; i < n; i++) {
    paths[i] = (Path){malloc(16 * sizeof(Record)), 16};
    heap[i + 1].path = paths + i;
  }
  double total = 0, total_of_squares = 0;
  long long iterations = 0;
  const double began = now();
  for (int run = 0; run < n_runs; run++) {
    const double estimate = one_run(&simulator, heap, n, k, &iterations);
    total += estimate;
    total_of_squares += square(estimate);
  }
  const double seconds = now() - began, mean = total / n_runs;
  printf("{\"probability\": %.8g, \"std_error\": %.4g, ", mean,
         sqrt((total_of_squares / n_runs - square(mean)) / n_runs));
  printf("\"iterations\": %lld, \"steps\": %lld, \"seconds\": %.6f}\n", iterations, simulator.steps,
         seconds);
  return 0;
}
