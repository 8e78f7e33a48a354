// Vectors as wide as the instruction set that this copy of the engine is compiled for.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>

namespace dantzig {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Vec = double __attribute__((vector_size(kVectorBytes)));
constexpr int kWidth = kVectorBytes / sizeof(double);

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kTiny = std::numeric_limits<double>::min();

// Arrays are padded with zeros to whole cache lines, so that loops over them need no tail.
constexpr int kPadding = 8;
constexpr int round_up(int size, int step) { return (size + step - 1) / step * step; }
constexpr int padded(int size) { return round_up(size, kPadding); }

template <class V = Vec>
inline V load_as(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof(V));
  return value;
}

inline Vec load(const double* from) { return load_as<Vec>(from); }

inline Vec load(const float* from) {
  using Narrow = float __attribute__((vector_size(kVectorBytes / 2)));
  return __builtin_convertvector(load_as<Narrow>(from), Vec);
}

template <class V>
inline void store(void* to, V value) {
  std::memcpy(to, &value, sizeof(V));
}

inline Vec splat(double value) { return value - Vec{}; }
inline Vec larger(Vec a, Vec b) { return a > b ? a : b; }
inline Vec smaller(Vec a, Vec b) { return a < b ? a : b; }
inline Vec magnitude(Vec a) { return larger(a, -a); }

template <int Bytes>
struct Doubles {
  typedef double Type __attribute__((vector_size(Bytes)));
};

template <class V>
inline double total(V v) {
  if constexpr (sizeof(V) == 2 * sizeof(double)) {
    return v[0] + v[1];
  } else {
    typename Doubles<sizeof(V) / 2>::Type halves[2];
    std::memcpy(halves, &v, sizeof(V));
    return total(halves[0] + halves[1]);
  }
}

template <class V>
inline double largest(V v) {
  if constexpr (sizeof(V) == 2 * sizeof(double)) {
    return std::max(v[0], v[1]);
  } else {
    typename Doubles<sizeof(V) / 2>::Type halves[2];
    std::memcpy(halves, &v, sizeof(V));
    return largest(halves[0] < halves[1] ? halves[1] : halves[0]);
  }
}

struct Peak {
  int index = -1;  // -1 if no score is positive.
  double score = 0;
};

// The highest of score(i), which gives the scores from index i on.
template <class Score>
inline Peak highest(int size, Score score) {
  Vec best{}, first{};
  for (int i = 0; i < size; i += kWidth) {
    const Vec here = score(i);
    first = here > best ? splat(i) : first;
    best = larger(here, best);
  }
  Peak peak;
  for (int t = 0; t < kWidth; t++) {
    if (best[t] > peak.score) peak = {static_cast<int>(first[t]) + t, best[t]};
  }
  return peak;
}

}  // namespace dantzig
