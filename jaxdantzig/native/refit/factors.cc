#include "refit/factors.h"

#include <cmath>

namespace dantzig::refit {
namespace {

// No variance may be inflated by more than eps to this power.
constexpr double kInflationPower = -2.0 / 3;
// As in `separation/refit/stepwise.py`: how a variance at that limit may still rise.
constexpr double kSlightRise = 1.25, kMostExcess = 30;
// Gram-Schmidt is repeated if it leaves less than this of a unit vector, as rounding then shows.
constexpr double kRepeatUnder = 0.5;
constexpr int kFirstRoom = 64;

}  // namespace

Factors::Factors(const Regression& regression)
    : regression_(regression),
      most_(regression.parts * std::min(regression.n, regression.q)),
      coordinates_(most_),
      along_(most_),
      part_(most_),
      work_(regression.length) {}

// Take the span out of v, and leave its coordinates there in `along_`. Returns the length left.
double Factors::orthogonalise(double* v) {
  const int length = regression_.length;
  double left = 1;
  along_.clear();
  for (int pass = 0; pass < 2 && rank_ > 0 && (pass == 0 || left < kRepeatUnder); pass++) {
    multiply(regression_.team, basis_, rank_, length, v, part_);
    combine(regression_.team, basis_, rank_, length, part_, work_);
    add_multiple(-1, work_, v, length);
    for (int i = 0; i < rank_; i++) along_[i] += part_[i];
    left = std::sqrt(dot(v, v, length));
  }
  return left;
}

bool Factors::join(int atom, const double* column) {
  const int parts = regression_.parts, length = regression_.length, next = rank_ + parts;
  const double norm = std::sqrt(dot(column, column, length));
  if (next > most_ || !(norm > 0)) return false;
  basis_.grow(next, length, std::min(2.0 + kFirstRoom / next, (most_ + 0.5) / next));
  w_.grow_square(next, kFirstRoom, most_);
  double* direction = basis_[rank_];
  for (int i = 0; i < length; i++) direction[i] = column[i] / norm;
  const double left = orthogonalise(direction);

  const double limit = std::pow(regression_.epsilon, kInflationPower);
  if (!(left * left * limit >= 1)) return false;
  for (int i = 0; i < rank_; i++) part_[i] = -dot(w_[i], along_, padded(rank_)) / left;
  for (int slot = 0; slot < size(); slot++) {
    const double* entry = part_ + parts * slot;
    const double added = squared({entry[0], parts == 2 ? entry[1] : 0});
    const double variance = std::pow(standard_error(slot), 2);
    const double allowed = std::clamp(kSlightRise * variance, limit, kMostExcess * limit);
    if (!(variance + added <= allowed)) return false;
  }

  for (int i = 0; i < length; i++) direction[i] /= left;
  for (int i = 0; i < rank_; i++) w_[i][rank_] = part_[i];
  if (parts == 2) {
    // The span is closed under products with i, so i times the direction is orthogonal to it too.
    regression_.turn(direction, basis_[rank_ + 1]);
    for (int i = 0; i < rank_; i++) w_[i][rank_ + 1] = i % 2 == 0 ? -part_[i + 1] : part_[i - 1];
  }
  for (; rank_ < next; rank_++) {
    w_[rank_][rank_] = 1 / left;
    coordinates_[rank_] = dot(basis_[rank_], regression_.y, length);
  }
  atoms_.push_back(atom);
  norms_.push_back(norm);
  return true;
}

// Reflect the basis so that only its last direction involves a real column, and drop both.
void Factors::drop(int row) {
  const int last = rank_ - 1, width = padded(rank_), length = regression_.length;
  double* v = along_;
  std::copy_n(w_[row], width, v);
  v[last] += std::copysign(std::sqrt(dot(v, v, width)), v[last]);
  const double factor = -2 / dot(v, v, width);
  const auto reflect = [&](double* x) {
    add_multiple(factor * dot(x, v, width), v, x, width);
    x[last] = 0;
  };
  std::copy_n(w_[last], row == last ? 0 : width, w_[row]);
  std::fill_n(w_[last], width, 0.0);
  for (int i = 0; i < last; i++) reflect(w_[i]);
  reflect(coordinates_);
  combine(regression_.team, basis_, rank_, length, v, work_);
  regression_.team.split(last, 1, 1.0 * last * length, [&](int from, int to) {
    for (int i = from; i < to; i++) add_multiple(factor * v[i], work_, basis_[i], length);
  });
  rank_ = last;
}

void Factors::leave(int slot) {
  for (int part = regression_.parts - 1; part >= 0; part--) drop(regression_.parts * slot + part);
  atoms_[slot] = atoms_.back();
  norms_[slot] = norms_.back();
  atoms_.pop_back();
  norms_.pop_back();
}

Complex Factors::coefficient(int slot) const {
  const auto entry = [&](int row) { return dot(w_[row], coordinates_, padded(rank_)); };
  return regression_.parts == 2 ? Complex(entry(2 * slot), entry(2 * slot + 1)) : entry(slot);
}

double Factors::standard_error(int slot) const {
  const double* row = w_[regression_.parts * slot];
  return std::sqrt(dot(row, row, padded(rank_)));
}

void Factors::residual(double* result) const {
  combine(regression_.team, basis_, rank_, regression_.length, coordinates_, result);
  for (int i = 0; i < regression_.length; i++) result[i] = regression_.y[i] - result[i];
}

}  // namespace dantzig::refit
