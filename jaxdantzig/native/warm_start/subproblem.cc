#include "warm_start/subproblem.h"

#include <cmath>
#include <numeric>

namespace dantzig {

Point::Point(int size, bool is_complex) : size(size) {
  for (Field* field : {&value[kU], &value[kTau], &slope[kU], &slope[kTau]}) {
    field->grow(size, is_complex);
  }
}

Point& Point::operator=(const Point& other) {
  for (int index = 0; index < planes(); index++)
    std::copy_n(other.plane(index), size, plane(index));
  return *this;
}

Subproblem::Subproblem(Search& search)
    : working_set(search.working_set),
      pool(search.pool),
      size(working_set.size()),
      delta_max(search.delta_max),
      search_(search) {
  for (int side : {kU, kTau}) {
    radius[side].grow(size);
    all[side].resize(size);
    std::iota(all[side].begin(), all[side].end(), 0);
  }
  waiver.grow(size);
  for (int slot = 0; slot < size; slot++) {
    const int j = working_set.atoms[slot];
    waiver[slot] = search.terms.has_ceiling[j] > 0 ? 0 : kInfinity;
    radius[kU][slot] = search.terms.cost[j];
    radius[kTau][slot] = search.terms.delta[j];
    delta = std::max(delta, search.terms.delta[j]);
    floor = std::max(floor, search.terms.floor[j]);
  }
}

Point Subproblem::point() const {
  Point point(size, working_set.is_complex);
  for (int slot = 0; slot < size; slot++) {
    point.value[kU].set(slot, search_.point.u.get(slot));
    point.value[kTau].set(slot, search_.point.tau.get(slot));
  }
  follow(point);
  return point;
}

void Subproblem::publish(const Point& point) const {
  for (int slot = 0; slot < size; slot++) {
    search_.point.u.set(slot, point.value[kU].get(slot));
    search_.point.tau.set(slot, point.value[kTau].get(slot));
  }
}

void Subproblem::follow(Point& point, int side) const {
  Field& slope = point.slope[1 - side];
  gram_product(pool, working_set, point.value[side], false, slope);
  for (Array Field::* part : {&Field::re, &Field::im}) {
    double* values = slope.*part;
    if (!values) break;
    if (side == kU) {
      add_multiple(-1, working_set.gamma.*part, values, size);
    } else {
      for (int i = 0; i < size; i++) values[i] = -values[i];
    }
  }
}

void Subproblem::follow(Point& point) const {
  follow(point, kU);
  follow(point, kTau);
}

double Subproblem::error(const Point& point, const Sets& sets) const {
  const Terms& terms = search_.terms;
  const auto steepness = [&](int side, int slot) {
    const Complex slope = point.slope[side].get(slot);
    return waiver[slot] == 0 ? modulus(slope) : side == kU ? slope.real() : -slope.real();
  };
  double value = 0, weight = 0, bound = 0, primal = 0, dual = 0;
  for (int slot : sets[kU]) {
    const double size = modulus(point.value[kU].get(slot));
    value += radius[kU][slot] * size;
    weight += terms.inverse_norms[working_set.atoms[slot]] * size;
  }
  for (int slot : sets[kTau]) {
    const Complex tau = point.value[kTau].get(slot);
    const double delta = radius[kTau][slot];
    bound -= (std::conj(working_set.gamma.get(slot)) * tau).real() + delta * modulus(tau);
    const double scale = std::max({delta, terms.floor[working_set.atoms[slot]], kTiny});
    primal = std::max(primal, (steepness(kTau, slot) - delta) / scale);
  }
  if (!std::isfinite(weight + bound)) return kInfinity;
  if (value == 0) return primal;
  const double least_weight = kLeastWeightShare * value / weight;
  for (int slot : sets[kU]) {
    const double cost = radius[kU][slot];
    const double scale =
        std::max(cost, least_weight * terms.inverse_norms[working_set.atoms[slot]]);
    dual = std::max(dual, (steepness(kU, slot) - cost) / scale);
  }
  return std::max({primal, dual, std::abs(value - bound) / std::max(value, std::abs(bound))});
}

double Subproblem::mean_cost(const Point& point) const {
  double value = 0, length = 0, overall = 0;
  for (int slot = 0; slot < size; slot++) {
    const double size = modulus(point.value[kU].get(slot));
    value += radius[kU][slot] * size;
    length += size;
    overall += radius[kU][slot];
  }
  return value > 0 ? value / length : overall > 0 ? overall / size : 1;
}

double Subproblem::rounding_level() const {
  constexpr double kRoundings = 300, kLeastSpread = 10;  // As in `problem/certificate.py`.
  return kRoundings * kEpsilon * std::max(delta_max / std::max(delta, floor), kLeastSpread);
}

}  // namespace dantzig
