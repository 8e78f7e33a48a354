#include "real/pivots.h"

#include <cmath>

namespace dantzig {
namespace {

// A violated bound of side b is shifted by this many times its violation, which leaves it room.
constexpr double kShift = 1.5;
// After this many pivots in a row that hardly move side b, it is perturbed.
constexpr int kMostStalls = 24;
// H has drifted if a ray misses its equations by this share of its length, but it is inverted no
// more often than every so many pivots, or every k / 8, which is about as long as that takes.
constexpr double kDrift = 1e-9;
constexpr int kLeastUpdates = 16, kPositionsPerUpdate = 8;
// A pivot must be this many times its own rounding error.
constexpr double kPivotMargin = 200;
// A ray whose pivot falls short of that is refined this many times, before another is tried.
constexpr int kRayRefinements = 2;
// After a pivot is turned down, the next must be this many times as large. After so many, the
// violation is set aside.
constexpr double kRefusalFactor = 2;
constexpr int kMostRefusals = 16;
// The recurrence for the length of an edge can cancel, so it is kept above this.
constexpr double kLeastWeight = 1e-4;

// A fixed number between 1 and 2 that looks random.
double scatter(unsigned key) { return 1 + (key * 2654435761u >> 8) / 16777216.0; }

}  // namespace

void Pivots::shift_bounds(int slot) {
  const Side& b = basis_.b;
  const double w = b.w[slot], low = b.low[slot], high = b.high[slot];
  low_[slot] = w < low ? low + kShift * (w - low) : low;
  high_[slot] = w > high ? high + kShift * (w - high) : high;
}

void Pivots::begin() {
  Side &a = basis_.a, &b = basis_.b;
  const int size = working_set_.size(), k = basis_.k;
  slots_ = padded(size);
  for (Array* array :
       {&allowed_, &w_weight_, &low_, &high_, &tolerance_, &slope_, &ratio_, &w_column_, &w_edge_,
        &w_fresh_, &firm_, &x_weight_, &rho_, &entries_, &residual_, &column_, &edge_, &x_fresh_}) {
    array->grow(size + 1);
    array->clear();
  }
  for (int i = 0; i < size; i++) {
    allowed_[i] = rules_.of_a.of_w(a.scale[i]);
    tolerance_[i] = rules_.of_b.of_w(b.scale[i]);
    shift_bounds(i);
  }
  std::fill_n(w_weight_.data(), slots_, 1.0);
  std::fill_n(x_weight_.data(), padded(size + 1), 1.0);
  for (int p = 0; p < k; p++) {
    allowed_[b.basic[p]] = high_[a.basic[p]] = kInfinity;
    low_[a.basic[p]] = -kInfinity;
    firm_[p] = b.width(a.basic[p]) > 0 ? a.sign[p] : 0;
    if (b.x[p] * b.sign[p] < 0 && a.width(b.basic[p]) > 0) b.x[p] = -b.x[p];
    // The exact length for an x. For a w, as if the rows of H were orthogonal.
    const double weight = x_weight_[p] = dot(basis_.H[p], basis_.H[p], k);
    const double* row = a.row(p);
    for (int i = 0; i < slots_; i += kWidth) {
      store(w_weight_ + i, load(w_weight_ + i) + weight * load(row + i) * load(row + i));
    }
  }
}

void Pivots::perturb() {
  Side& b = basis_.b;
  const double size = rules_.perturbation;
  for (int i = 0; i < working_set_.size(); i++) {
    const double room = (size * b.scale[i] + tolerance_[i]) * scatter(i + count);
    low_[i] = std::min(low_[i], b.w[i] - room);
    high_[i] = std::max(high_[i], b.w[i] + room);
  }
  for (int m = 0; m < basis_.k; m++) {
    const double room = (size * b.scale[b.basic[m]] + rules_.of_b.of_x) * scatter(m + 2 * count);
    if (std::abs(b.x[m]) < room) b.x[m] = b.sign[m] * room;
  }
}

Pivots::Leaving Pivots::choose_leaving() const {
  const Side& a = basis_.a;
  const Peak of_w = highest(slots_, [&](int i) {
    const Vec w = load(a.w + i), violation = larger(w - load(a.high + i), load(a.low + i) - w);
    return violation > load(allowed_ + i) ? violation * violation / load(w_weight_ + i) : Vec{};
  });
  const Peak of_x = highest(basis_.k, [&](int p) {
    const Vec violation = -load(a.x + p) * load(firm_ + p);
    return violation > rules_.of_a.of_x ? violation * violation / load(x_weight_ + p) : Vec{};
  });
  if (of_x.score > of_w.score) {
    const int p = of_x.index;
    return {-1, p, -a.sign[p] * basis_.b.orientation, std::abs(a.x[p])};
  }
  const int i = of_w.index;
  if (i < 0) return {};
  return a.w[i] > a.high[i] ? Leaving{i, -1, -1, a.w[i] - a.high[i]}
                            : Leaving{i, -1, 1, a.low[i] - a.w[i]};
}

// BTRAN: set `rho_`, and `slope_` to its product with b's matrix. A new variable of b takes
// position k, with the entry -1. Returns by how much the ray misses the equations of a's variables.
double Pivots::btran(const Leaving& leaving) {
  Side &a = basis_.a, &b = basis_.b;
  const int k = basis_.k, positions = padded(k + 1);
  if (leaving.slot >= 0) {
    const double* row = (*b.matrix)[leaving.slot];
    for (int p = 0; p < k; p++) entries_[p] = row[a.basic[p]];
    combine(pool_, basis_.H, k, positions, entries_, rho_);
    rho_[k] = -1;
    b.basic[k] = leaving.slot;
  } else {
    std::copy_n(basis_.H[leaving.position], positions, rho_.data());
  }
  ray_count_ = k + (leaving.slot >= 0);
  direction_ = leaving.direction;
  dropped_ = leaving.position;
  length_ = dot(rho_, rho_, positions);
  combine<1>(pool_, [&](int m) { return b.row(m); }, ray_count_, slots_, {rho_.data()},
             {slope_.data()});
  double miss = 0;
  for (int p = 0; p < k; p++) {
    miss = std::max(miss, std::abs(slope_[a.basic[p]] - (p == leaving.position)));
  }
  return miss;
}

// Harris's test: of the bounds that are met within their tolerance, take the steepest.
Pivots::Entering Pivots::choose_entering(const Leaving& leaving, double least) {
  const Side &a = basis_.a, &b = basis_.b;
  const double direction = leaving.direction * b.orientation;
  const Vec never = splat(kInfinity);
  Vec reaches = never;
  for (int i = 0; i < slots_; i += kWidth) {
    const Vec slope = direction * load(slope_ + i), size = magnitude(slope), w = load(b.w + i);
    const Vec room = slope > 0 ? load(high_ + i) - w : w - load(low_ + i), inverse = 1 / size;
    store(ratio_ + i, size > least ? larger(room, Vec{}) * inverse : never);
    reaches = smaller(reaches,
                      size > least ? larger(room + load(tolerance_ + i), Vec{}) * inverse : never);
  }
  const double reach = -largest(-reaches);
  Entering entering{-1, -1, kInfinity, 0, leaving.violation};
  if (reach < kInfinity) {
    entering.slot = highest(slots_, [&](int i) {
                      return load(ratio_ + i) <= reach ? magnitude(load(slope_ + i)) : Vec{};
                    }).index;
    if (entering.slot >= 0) entering.step = ratio_[entering.slot];
  }

  breakpoints_.clear();
  for (int m = 0; m < basis_.k; m++) {
    const double fall = -leaving.direction * rho_[m] * b.sign[m];
    const double room = std::max(b.x[m] * b.sign[m], 0.0) + rules_.of_b.of_x;
    if ((fall > least) & (room < entering.step * fall)) breakpoints_.push_back({room / fall, m});
  }
  std::sort(breakpoints_.begin(), breakpoints_.end(), [](const Breakpoint& s, const Breakpoint& t) {
    return s.step < t.step || (s.step == t.step && s.position < t.position);
  });
  const double enough = leaving.slot >= 0 ? allowed_[leaving.slot] : rules_.of_a.of_x;
  for (const auto& [step, m] : breakpoints_) {
    const double loss = a.width(b.basic[m]) * std::abs(rho_[m]);
    if (loss > 0 && entering.gain - loss <= (entering.slot < 0 ? enough : 0)) {
      const double exact = std::max(b.x[m] * b.sign[m], 0.0) / std::abs(rho_[m]);
      return {-1, m, exact, entering.flips, 0};
    }
    entering.gain -= loss;
    entering.flips++;
  }
  return entering;
}

// FTRAN: set how a's values move with what enters, the products that the weights need, and a's
// values after the flips. These also correct what rounding has left in a's equations. False if the
// pivot is lost in its rounding.
bool Pivots::ftran(const Leaving& leaving, const Entering& entering) {
  Side &a = basis_.a, &b = basis_.b;
  const int k = basis_.k, positions = padded(k + 1);
  const double* row = entering.slot >= 0 ? (*a.matrix)[entering.slot] : nullptr;
  for (int m = 0; m < k; m++) {
    const int slot = b.basic[m];
    entries_[m] = row ? row[slot] : m == entering.position;
    residual_[m] = a.orientation * (a.active_bound(slot, b.sign[m]) - a.w[slot]);
  }
  for (int t = 0; t < entering.flips; t++) {
    const int m = breakpoints_[t].position;
    residual_[m] -= a.orientation * b.sign[m] * a.width(b.basic[m]);
  }
  pool_.split(k, kPadding, 1.0 * k * positions, [&](int from, int to) {
    for (int p = from; p < to; p++) {
      const double* h = basis_.H[p];
      Vec column{}, edge{}, correction{};
      for (int m = 0; m < k; m += kWidth) {
        const Vec entry = load(h + m);
        column += entry * load(entries_ + m);
        edge += entry * load(rho_ + m);
        correction += entry * load(residual_ + m);
      }
      column_[p] = total(column);
      edge_[p] = total(edge);
      x_fresh_[p] = a.x[p] + total(correction);
    }
  });
  for (Array* array : {&column_, &edge_, &x_fresh_}) std::fill(*array + k, *array + positions, 0.0);
  if (row) {
    column_[k] = -1;
    a.basic[k] = entering.slot;
  }
  const double pivot = row ? slope_[entering.slot] : rho_[entering.position];
  double error = 0;
  for (int p = 0; row && p < k; p++) {
    error += (slope_[a.basic[p]] - (p == leaving.position)) * column_[p];
  }
  error = std::abs(error) + kEpsilon * std::sqrt(length_ * dot(column_, column_, positions));
  if (!(std::abs(pivot) > kPivotMargin * error)) return false;
  combine<3>(pool_, [&](int p) { return a.row(p); }, k + (row != nullptr), slots_,
             {column_.data(), edge_.data(), x_fresh_.data()},
             {w_column_.data(), w_edge_.data(), w_fresh_.data()});
  return true;
}

void Pivots::move_b(const Leaving& leaving, const Entering& entering) {
  Side& b = basis_.b;
  add_multiple(entering.step * leaving.direction, rho_, b.x, basis_.k + 1);
  add_multiple(entering.step * leaving.direction * b.orientation, slope_, b.w, slots_);
  for (int t = 0; t < entering.flips; t++) b.sign[breakpoints_[t].position] *= -1;
}

// H is bordered by the new variables, updated by one outer product, and loses those that leave.
void Pivots::exchange(const Leaving& leaving, const Entering& entering) {
  Side &a = basis_.a, &b = basis_.b;
  const int k = basis_.k, positions = padded(k + 1);
  const int i = leaving.slot, l = entering.slot;
  const double inverse = 1 / (i >= 0 ? w_column_[i] : column_[leaving.position]);
  const double move =
      i >= 0
          ? (a.orientation * (a.active_bound(i, -leaving.direction) + a.offset[i]) - w_fresh_[i]) *
                inverse
          : -x_fresh_[leaving.position] * inverse;
  // Goldfarb and Reid's recurrence for the lengths of the edges.
  const auto reweigh = [&](double* weight, Vec column, Vec edge, double least) {
    const Vec share = column * inverse;
    store(weight, larger(load(weight) + share * (share * length_ - 2 * edge), splat(least)));
  };
  for (int t = 0; t < slots_; t += kWidth) {
    const Vec column = load(w_column_ + t);
    store(a.w + t, a.orientation * (load(w_fresh_ + t) + move * column) - load(a.offset + t));
    reweigh(w_weight_ + t, column, load(w_edge_ + t), 1);
  }
  for (int p = 0; p < positions; p += kWidth) {
    store(a.x + p, load(x_fresh_ + p) + move * load(column_ + p));
    reweigh(x_weight_ + p, load(column_ + p), load(edge_ + p), kLeastWeight);
  }
  int rows = k + (l >= 0), columns = k + (i >= 0);
  pool_.split(rows, kPadding, 1.0 * k * positions, [&](int from, int to) {
    for (int p = from; p < to; p++) add_multiple(-column_[p] * inverse, rho_, basis_.H[p], columns);
  });

  const double weight = length_ * inverse * inverse;
  if (l >= 0) {
    a.position[l] = k;
    a.sign[k] = leaving.direction * b.orientation * slope_[l] > 0 ? 1 : -1;
    firm_[k] = b.width(l) > 0 ? a.sign[k] : 0;
    x_weight_[k] = weight;
    low_[l] = -(high_[l] = kInfinity);
  }
  if (i >= 0) {
    b.position[i] = k;
    b.sign[k] = -leaving.direction;
    allowed_[i] = kInfinity;
  } else {
    basis_.remove_from_a(leaving.position, --rows, columns);
    firm_[leaving.position] = firm_[rows];
    x_weight_[leaving.position] = x_weight_[rows];
  }
  if (l < 0) {
    const int slot = b.basic[entering.position];
    basis_.remove_from_b(entering.position, --columns, rows);
    allowed_[slot] = rules_.of_a.of_w(a.scale[slot]);
    w_weight_[slot] = std::max(1.0, weight);
  }
  basis_.k = rows;
  basis_.updates++;
  basis_.make_room();
}

void Pivots::set_aside(const Leaving& leaving) {
  (leaving.slot >= 0 ? allowed_[leaving.slot] = kInfinity : firm_[leaving.position] = 0);
}

Pivots::End Pivots::iterate(const Rules& rules) {
  Side &a = basis_.a, &b = basis_.b;
  rules_ = rules;
  begin();
  for (int stalls = 0; count < rules.limit; count++) {
    const Leaving leaving = choose_leaving();
    if (leaving.direction == 0) return End::kFeasible;
    const double miss = btran(leaving);
    const bool may_invert =
        basis_.updates >= std::clamp(basis_.k / kPositionsPerUpdate, 1, kLeastUpdates);
    if (!(miss <= kDrift * std::sqrt(length_)) && may_invert) return End::kDrift;

    // A variable that is dropped frees its w, which may then cross to its other bound.
    const int own = leaving.position >= 0 ? a.basic[leaving.position] : -1;
    if (own >= 0) {
      low_[own] = std::min(b.low[own], b.w[own]);
      high_[own] = std::max(b.high[own], b.w[own]);
    }
    Entering entering = choose_entering(leaving, rules.least_pivot * std::sqrt(length_));
    const auto is_blocked = [&] { return entering.slot >= 0 || entering.position >= 0; };
    const auto is_flipped = [&] { return own >= 0 && entering.slot == own; };
    int refusals = 0, refinements = 0;
    while (is_blocked() && !is_flipped() && !ftran(leaving, entering)) {
      if (may_invert) return End::kDrift;
      if (refinements++ < kRayRefinements) {
        refine_ray();
        entering = choose_entering(leaving, rules.least_pivot * std::sqrt(length_));
        continue;
      }
      const double pivot = entering.slot >= 0 ? slope_[entering.slot] : rho_[entering.position];
      entering = ++refusals < kMostRefusals
                     ? choose_entering(leaving, kRefusalFactor * std::abs(pivot))
                     : Entering{};
    }
    if (!is_blocked()) {
      const double noise = rules.of_a.absolute * std::sqrt(length_ * (basis_.k + 1));
      if (rules.wants_ray && entering.gain > noise) return End::kUnbounded;
      set_aside(leaving);
    } else {
      move_b(leaving, entering);
      if (is_flipped()) {
        firm_[leaving.position] = a.sign[leaving.position] *= -1;
        if (entering.flips > 0) basis_.evaluate(a);
      } else {
        exchange(leaving, entering);
      }
    }
    if (own >= 0 && a.position[own] >= 0) low_[own] = -(high_[own] = kInfinity);
    const bool has_moved = entering.step * std::sqrt(length_) > 2 * rules.of_b.of_x;
    stalls = has_moved ? 0 : stalls + 1;
    if (stalls == kMostStalls) {
      perturb();
      stalls = 0;
    }
  }
  return End::kLimit;
}

// One step of iterative refinement. A dropped variable's equation has the right side 1, and the
// others 0.
void Pivots::refine_ray() {
  const Side &a = basis_.a, &b = basis_.b;
  const int k = basis_.k;
  for (int p = 0; p < k; p++) entries_[p] = slope_[a.basic[p]] - (p == dropped_);
  combine(pool_, basis_.H, k, padded(k + 1), entries_, residual_);
  add_multiple(-1, residual_, rho_, k);
  combine<1>(pool_, [&](int m) { return b.row(m); }, ray_count_, slots_, {rho_.data()},
             {slope_.data()});
}

void Pivots::ray(double* by_slot) {
  for (int step = 0; step < kRayRefinements; step++) refine_ray();
  const double factor = direction_ / std::sqrt(length_);
  for (int m = 0; m < ray_count_; m++) by_slot[basis_.b.basic[m]] = factor * rho_[m];
}

}  // namespace dantzig
