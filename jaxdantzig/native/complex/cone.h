// Arithmetic in the cone {(t, v): |v| <= t} of a real t and a complex v.
#pragma once

#include <cmath>

#include "warm_start/subproblem.h"

namespace dantzig {

// The inner product of complex numbers as vectors in the plane.
inline double in_plane(Complex a, Complex b) { return a.real() * b.real() + a.imag() * b.imag(); }

// An element, inside the cone or not.
struct Cone {
  Cone operator+(const Cone& other) const { return {t + other.t, v + other.v}; }
  Cone operator-(const Cone& other) const { return {t - other.t, v - other.v}; }
  Cone operator*(double factor) const { return {factor * t, factor * v}; }
  Cone mirrored() const { return {t, -v}; }

  // Positive inside the cone.
  double det() const {
    const double size = modulus(v);
    return (t - size) * (t + size);
  }
  // The Jordan product, whose unit is (1, 0), and its inverse.
  Cone times(const Cone& other) const {
    return {t * other.t + in_plane(v, other.v), t * other.v + other.t * v};
  }
  Cone over(const Cone& other) const {
    const double first = (other.t * t - in_plane(other.v, v)) / other.det();
    return {first, (v - first * other.v) * (1 / other.t)};
  }
  // The hyperbolic rotation that takes (1, 0) to w, where det w = 1.
  Cone boost(const Cone& w) const {
    const double along = in_plane(w.v, v);
    return {w.t * t + along, v + (t + along / (1 + w.t)) * w.v};
  }
  // 1 / the longest multiple of the step that stays in the cone. Not positive if all do.
  double inverse_reach(const Cone& step) const {
    const double scale = 1 / std::sqrt(det());
    const Cone seen = step.boost(mirrored() * scale);
    return scale * (modulus(seen.v) - seen.t);
  }

  double t = 0;
  Complex v;
};

// The x and y inside the cone with x - y = difference and x.times(y) = (mu, 0).
inline std::pair<Cone, Cone> centred(const Cone& difference, double mu) {
  const double size = modulus(difference.v);
  const auto part = [&](double sign) {
    double roots[2];
    for (int i = 0; i < 2; i++) {
      const double eigenvalue = sign * (difference.t + (i == 0 ? size : -size));
      const double large = (std::abs(eigenvalue) + std::sqrt(eigenvalue * eigenvalue + 4 * mu)) / 2;
      roots[i] = eigenvalue > 0 ? large : mu / large;
    }
    return Cone{(roots[0] + roots[1]) / 2, (roots[0] - roots[1]) / 2 * direction_of(difference.v)};
  };
  return {part(1), part(-1)};
}

// Nesterov and Todd's scaling: x.boost(w) * scale, applied twice, is y.
struct Scaling {
  Scaling(const Cone& x, const Cone& y) {
    const double root_x = std::sqrt(x.det()), root_y = std::sqrt(y.det());
    const double length = std::sqrt(2 + 2 * x.times(y).t / (root_x * root_y));
    w = (y * (1 / root_y) + x.mirrored() * (1 / root_x)) * (1 / length);
    scale = std::sqrt(root_y / root_x);
  }
  Cone forward(const Cone& x) const { return x.boost(w) * scale; }
  Cone back(const Cone& y) const { return y.boost(w.mirrored()) * (1 / scale); }

  Cone w;
  double scale;
};

}  // namespace dantzig
