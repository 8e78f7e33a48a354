// The problem on the working set as it is now, for a Hermitian G. Any positive atom must be
// one-sided.
#pragma once

#include "design/search.h"

namespace dantzig {

// Index 0 stands for u, and 1 for tau.
constexpr int kU = 0, kTau = 1;

// u and tau with their slopes, -G^H tau and G u - gamma. At the optimum a slope is at most its
// radius (the cost, or delta) in size, and where the value is not zero it points along the value.
struct Point {
  Point(int size, bool is_complex);
  Point(const Point& other) : Point(other.size, other.is_complex()) { *this = other; }
  Point& operator=(const Point& other);

  bool is_complex() const { return value[kU].is_complex(); }
  // The arrays of real numbers: the real parts, and then any imaginary ones.
  int planes() const { return is_complex() ? 8 : 4; }
  double* plane(int index) const {
    const Field& field = (index & 2 ? slope : value)[index & 1];
    return index & 4 ? field.im : field.re;
  }

  int size;
  Field value[2], slope[2];
};

// The slots whose u may be other than zero, and those whose constraint holds and so has a tau.
using Sets = std::array<std::vector<int>, 2>;

class Subproblem {
 public:
  explicit Subproblem(Search& search);

  // The search's point, and the way back.
  Point point() const;
  void publish(const Point& point) const;

  // Set the slope that follows from one value: that of tau from u, or that of u from tau.
  void follow(Point& point, int side) const;
  void follow(Point& point) const;

  // The certificate on these sets.
  double error(const Point& point, const Sets& sets) const;
  // The cost of a unit of u at this point, or any positive stand-in: the scale of tau.
  double mean_cost(const Point& point) const;
  // A certificate under which rounding, and not the method, may be what holds it up.
  double rounding_level() const;

  const WorkingSet& working_set;
  ThreadPool& pool;
  const int size;
  const double delta_max;
  double delta = 0, floor = 0;  // The largest of each.
  Array radius[2];
  Array waiver;  // 0, or for a one-sided atom infinity: what its missing bounds are moved by.
  Sets all;

 private:
  Search& search_;
};

// z with its modulus cut by `threshold`.
inline Complex shrink(Complex z, double threshold) {
  const double size = modulus(z);
  return size > threshold ? z * (1 - threshold / size) : 0;
}

}  // namespace dantzig
