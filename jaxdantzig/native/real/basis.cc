#include "real/basis.h"

#include <cmath>
#include <utility>

namespace dantzig {
namespace {

constexpr int kLeastRoom = 128;
// The rows that are inverted at a time. More save passes, until they outgrow the registers.
constexpr int kPanel = 8;
// Iterative refinement stops at this many steps, or at a residual this small against its terms.
constexpr int kMostRefinements = 4;
constexpr double kRefined = kEpsilon / 2;

void remove(Side& side, int position, int last) {
  const int slot = side.basic[position];
  side.basic[position] = side.basic[last];
  side.sign[position] = side.sign[last];
  side.x[position] = side.x[last];
  side.position[side.basic[position]] = position;
  side.position[slot] = -1;
  side.x[last] = side.sign[last] = 0;
}

// Keep only the basic variables at these positions, in this order.
void keep(Side& side, int count, const std::vector<int>& positions) {
  const std::vector<int> basic(side.basic.begin(), side.basic.begin() + count);
  const std::vector<double> signs(side.sign.data(), side.sign + count);
  for (int slot : basic) side.position[slot] = -1;
  side.x.clear();
  side.sign.clear();
  for (size_t t = 0; t < positions.size(); t++) {
    side.basic[t] = basic[positions[t]];
    side.sign[t] = signs[positions[t]];
    side.position[side.basic[t]] = t;
  }
}

}  // namespace

void Side::grow(int slots) {
  for (Array* array : {&low, &high, &offset, &scale, &w, &x, &sign}) array->grow(slots + 1);
  position.resize(slots, -1);
  basic.resize(slots + 1);
}

Basis::Basis(const WorkingSet& working_set, int rank, ThreadPool& pool)
    : working_set_(working_set), rank_(rank), pool_(pool) {
  a.matrix = &working_set.columns;
  b.matrix = &working_set.rows();
  b.orientation = -1;
  make_room();
}

void Basis::make_room() {
  const int slots = working_set_.size();
  if (static_cast<int>(a.basic.size()) != slots + 1) {
    a.grow(slots);
    b.grow(slots);
    residual_.grow(slots + 1);
    correction_.grow(slots + 1);
  }
  H.grow_square(k + 1, kLeastRoom, rank_ + 1);
}

void Basis::swap_sides() {
  std::swap(a, b);
  transpose(H, k);
  is_swapped_ = !is_swapped_;
}

double Basis::evaluate(Side& side) {
  const Side& other = &side == &a ? b : a;
  const int slots = padded(working_set_.size()), positions = padded(k);
  const auto row = [&](int position) { return side.row(position); };
  double worst = kInfinity;
  residual_.clear();
  for (int step = 0;; step++) {
    combine<1>(pool_, row, k, slots, {side.x.data()}, {side.w.data()});
    for (int i = 0; i < slots; i++) side.w[i] = side.orientation * side.w[i] - side.offset[i];
    for (int m = 0; m < k; m++) {
      const int slot = other.basic[m];
      residual_[m] = side.orientation * (side.active_bound(slot, other.sign[m]) - side.w[slot]);
    }
    const double before = std::exchange(worst, max_magnitude(residual_, positions));
    const double terms = std::sqrt(dot(side.x, side.x, positions));
    if (worst <= kRefined * terms || step == kMostRefinements || (step > 1 && worst > before / 2)) {
      return worst;
    }
    if (&side == &a) {
      multiply(pool_, H, k, positions, residual_, correction_);
    } else {
      combine(pool_, H, k, positions, residual_, correction_);
    }
    for (int p = 0; p < k; p++) side.x[p] += correction_[p];
  }
}

// Gauss-Jordan exchanges on T[p][m] = how b's equation m moves with a's variable p. After the
// exchanges, T at the pivots' rows and columns is the inverse, with the two orders crossed.
void Basis::invert(int count_a, int count_b, double least) {
  const int length = padded(count_b);
  const Matrix T(count_a, count_b);
  for (int p = 0; p < count_a; p++) {
    for (int m = 0; m < count_b; m++) T[p][m] = a.row(p)[b.basic[m]];
  }
  const Array is_free(count_b);
  std::fill_n(is_free.data(), count_b, 1.0);
  std::vector<int> rows, columns;
  for (int first = 0; first < count_a; first += kPanel) {
    const int last = std::min(count_a, first + kPanel), done = rows.size();
    for (int p = first; p < last && static_cast<int>(rows.size()) < rank_; p++) {
      double* row = T[p];
      const Peak pivot =
          highest(length, [&](int m) { return magnitude(load(row + m)) * load(is_free + m); });
      if (pivot.score <= least) continue;
      const int m = pivot.index;
      const double inverse = 1 / std::exchange(row[m], 1);
      for (int t = 0; t < length; t++) row[t] *= inverse;
      for (int other = first; other < last; other++) {
        if (other != p) add_multiple(-std::exchange(T[other][m], 0), row, T[other], length);
      }
      is_free[m] = 0;
      rows.push_back(p);
      columns.push_back(m);
    }
    // The other rows take the panel's exchanges in one pass.
    const int count = rows.size() - done;
    pool_.split(count ? count_a : 0, 1, 4.0 * count_a * length, [&](int from, int to) {
      const double* pivots[kPanel];
      for (int t = 0; t < kPanel; t++) pivots[t] = T[t < count ? rows[done + t] : first];
      for (int other = from; other < to; other++) {
        if (other >= first && other < last) continue;
        double *row = T[other], factors[kPanel] = {};
        for (int t = 0; t < count; t++) factors[t] = std::exchange(row[columns[done + t]], 0);
        for (int at = 0; at < length; at += kWidth) {
          Vec rest = load(row + at);
          for (int t = 0; t < kPanel; t++) rest -= factors[t] * load(pivots[t] + at);
          store(row + at, rest);
        }
      }
    });
  }
  for (int p = 0; p < k; p++) std::fill_n(H[p], padded(k), 0.0);
  k = rows.size();
  updates = 0;
  make_room();
  for (int p = 0; p < k; p++) {
    for (int m = 0; m < k; m++) H[p][m] = T[rows[m]][columns[p]];
  }
  keep(a, count_a, rows);
  keep(b, count_b, columns);
}

void Basis::remove_from_a(int position, int last, int columns) {
  remove(a, position, last);
  if (position != last) std::copy_n(H[last], columns, H[position]);
  std::fill_n(H[last], columns, 0.0);
}

void Basis::remove_from_b(int position, int last, int rows) {
  remove(b, position, last);
  for (int p = 0; p < rows; p++) {
    H[p][position] = H[p][last];
    H[p][last] = 0;
  }
}

}  // namespace dantzig
