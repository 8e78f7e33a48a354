#include "real/basis.h"

#include <cmath>
#include <utility>

namespace dantzig {
namespace {

constexpr int kLeastRoom = 128;
// Iterative refinement stops at this many steps, or at a residual this small against its terms.
constexpr int kMostRefinements = 4;
constexpr double kRefined = kEpsilon / 2;

void remove(Side& side, int place, int last) {
  const int slot = side.named[place];
  side.named[place] = side.named[last];
  side.sign[place] = side.sign[last];
  side.x[place] = side.x[last];
  side.place[side.named[place]] = place;
  side.place[slot] = -1;
  side.x[last] = side.sign[last] = 0;
}

// Name only the variables at these places, in this order.
void keep(Side& side, int count, const std::vector<int>& places) {
  const std::vector<int> named(side.named.begin(), side.named.begin() + count);
  const std::vector<double> signs(side.sign.data(), side.sign + count);
  for (int slot : named) side.place[slot] = -1;
  side.x.clear();
  side.sign.clear();
  for (size_t t = 0; t < places.size(); t++) {
    side.named[t] = named[places[t]];
    side.sign[t] = signs[places[t]];
    side.place[side.named[t]] = t;
  }
}

}  // namespace

void Side::grow(int slots) {
  for (Array* array : {&low, &high, &offset, &scale, &w, &x, &sign}) array->grow(slots + 1);
  place.resize(slots, -1);
  named.resize(slots + 1);
}

Basis::Basis(const Block& block, int rank, Team& team) : block_(block), rank_(rank), team_(team) {
  a.matrix = &block.columns;
  b.matrix = &block.rows();
  b.turn = -1;
  make_room();
}

void Basis::make_room() {
  const int slots = block_.size();
  if (static_cast<int>(a.named.size()) != slots + 1) {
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
  const int slots = padded(block_.size()), places = padded(k);
  const auto row = [&](int place) { return side.row(place); };
  double worst = kInfinity;
  residual_.clear();
  for (int step = 0;; step++) {
    combine<1>(team_, row, k, slots, {side.x.data()}, {side.w.data()});
    for (int i = 0; i < slots; i++) side.w[i] = side.turn * side.w[i] - side.offset[i];
    for (int m = 0; m < k; m++) {
      const int slot = other.named[m];
      residual_[m] = side.turn * (side.pinned(slot, other.sign[m]) - side.w[slot]);
    }
    const double before = std::exchange(worst, max_magnitude(residual_, places));
    const double terms = std::sqrt(dot(side.x, side.x, places));
    if (worst <= kRefined * terms || step == kMostRefinements || (step > 1 && worst > before / 2)) {
      return worst;
    }
    if (&side == &a) {
      multiply(team_, H, k, places, residual_, correction_);
    } else {
      combine(team_, H, k, places, residual_, correction_);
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
    for (int m = 0; m < count_b; m++) T[p][m] = a.row(p)[b.named[m]];
  }
  const Array is_free(count_b);
  std::fill_n(is_free.data(), count_b, 1.0);
  std::vector<int> rows, columns;
  for (int p = 0; p < count_a && static_cast<int>(rows.size()) < rank_; p++) {
    double* row = T[p];
    const Peak pivot =
        highest(length, [&](int m) { return magnitude(load(row + m)) * load(is_free + m); });
    if (pivot.score <= least) continue;
    const int m = pivot.index;
    const double inverse = 1 / std::exchange(row[m], 1);
    for (int t = 0; t < length; t++) row[t] *= inverse;
    team_.split(count_a, 1, 2.0 * count_a * length, [&](int from, int to) {
      for (int other = from; other < to; other++) {
        if (other != p) add_multiple(-std::exchange(T[other][m], 0), row, T[other], length);
      }
    });
    is_free[m] = 0;
    rows.push_back(p);
    columns.push_back(m);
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

void Basis::remove_from_a(int place, int last, int columns) {
  remove(a, place, last);
  if (place != last) std::copy_n(H[last], columns, H[place]);
  std::fill_n(H[last], columns, 0.0);
}

void Basis::remove_from_b(int place, int last, int rows) {
  remove(b, place, last);
  for (int p = 0; p < rows; p++) {
    H[p][place] = H[p][last];
    H[p][last] = 0;
  }
}

}  // namespace dantzig
