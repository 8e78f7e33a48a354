#include "refit/factors.h"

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
      most_(std::min(regression.n, regression.q)),
      is_complex_(regression.parts == 2),
      coordinates_(most_, is_complex_),
      along_(most_, is_complex_),
      part_(most_, is_complex_),
      work_(regression.length) {}

void Factors::span(const Field& factors, int count, double* sum) const {
  const auto row = [&](int index) { return basis_[index]; };
  combine_rows(regression_.team, row, count, regression_.half, factors, regression_.view(sum));
}

// Take the span out of a column, and leave its coordinates there in `along_`. Returns the length
// that is left.
double Factors::orthogonalise(double* column) {
  const int length = regression_.length, k = size();
  double left = 1;
  along_.clear();
  for (int pass = 0; pass < 2 && k > 0 && (pass == 0 || left < kRepeatUnder); pass++) {
    regression_.team.split(k, kPadding, 1.0 * k * length, [&](int from, int to) {
      for (int i = from; i < to; i++) part_.set(i, regression_.correlation(basis_[i], column));
    });
    span(part_, k, work_);
    add_multiple(-1, work_, column, length);
    for (int i = 0; i < k; i++) along_.set(i, along_.get(i) + part_.get(i));
    left = std::sqrt(dot(column, column, length));
  }
  return left;
}

bool Factors::join(int atom, const double* column) {
  const int length = regression_.length, k = size(), next = k + 1;
  const double norm = std::sqrt(dot(column, column, length));
  if (next > most_ || !(norm > 0)) return false;
  basis_.grow(next, length, std::min(2.0 + kFirstRoom / next, (most_ + 0.5) / next));
  for (int part = 0; part < regression_.parts; part++) {
    v_[part].grow_square(next, kFirstRoom, most_);
  }
  double* fresh = basis_[k];
  for (int i = 0; i < length; i++) fresh[i] = column[i] / norm;
  const double left = orthogonalise(fresh);

  const double limit = std::pow(regression_.epsilon, kInflationPower);
  if (!(left * left * limit >= 1)) return false;
  for (int slot = 0; slot < k; slot++) {
    const Complex entry = -inner(along_, v_row(slot), k) / left;
    const double variance = members_[slot].variance;
    const double allowed = std::clamp(kSlightRise * variance, limit, kMostExcess * limit);
    if (!(variance + squared(entry) <= allowed)) return false;
    part_.set(slot, entry);
  }

  for (int i = 0; i < length; i++) fresh[i] /= left;
  part_.set(k, 1 / left);
  coordinates_.set(k, regression_.correlation(fresh, regression_.y));
  members_.push_back({atom, norm, 0, 0});
  for (int slot = 0; slot < next; slot++) {
    const Complex entry = part_.get(slot);
    v_row(slot).set(k, entry);
    members_[slot].variance += squared(entry);
    members_[slot].coefficient += std::conj(entry) * coordinates_.get(k);
  }
  return true;
}

// Reflect the basis so that only its last direction involves the atom, and drop both.
void Factors::leave(int slot) {
  const int k = size(), last = k - 1, width = padded(k);
  Team& team = regression_.team;
  const Field& normal = along_;
  for (int part = 0; part < regression_.parts; part++) {
    std::copy_n(v_[part][slot], width, (part == 0 ? normal.re : normal.im).data());
    std::copy_n(v_[part][last], slot == last ? 0 : width, v_[part][slot]);
    std::fill_n(v_[part][last], width, 0.0);
  }
  along_.set(last,
             normal.get(last) + std::sqrt(squared(normal, k)) * direction_of(normal.get(last)));
  members_[slot] = members_.back();
  members_.pop_back();

  const double factor = -2 / squared(normal, k);
  const auto reflect = [&](Parts x) {
    add_multiple(factor * inner(normal, x, k), normal, x, k);
    x.set(last, 0);
  };
  reflect(coordinates_);
  span(normal, k, work_);
  const Parts image = regression_.view(work_);
  const double work = 1.0 * last * (regression_.length + 2 * regression_.parts * k);
  team.split(last, kPadding, work, [&](int from, int to) {
    for (int i = from; i < to; i++) {
      reflect(v_row(i));
      members_[i].variance = squared(v_row(i), k);
      members_[i].coefficient = inner(v_row(i), coordinates_, k);
      add_multiple(factor * std::conj(normal.get(i)), image, direction(i), regression_.half);
    }
  });
}

void Factors::residual(double* result) const {
  span(coordinates_, size(), result);
  for (int i = 0; i < regression_.length; i++) result[i] = regression_.y[i] - result[i];
}

}  // namespace dantzig::refit
