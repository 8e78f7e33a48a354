// Dual simplex pivots, with steepest edges and long steps. On the swapped sides of a basis they are
// the primal simplex method.
//
// A pivot takes the worst violation of side a: a w out of bounds, or an x of the wrong sign. Side b
// moves along the ray `rho` that this violation opens, until one of its w meets a bound, or until
// so many of its x have changed sign that the objective gains no more. Side b is kept feasible,
// within bounds that are shifted where it starts outside them or where it is degenerate.
#pragma once

#include "real/basis.h"

namespace dantzig {

// When a side counts as feasible.
struct Tolerance {
  double relative = 0, absolute = 0;  // For a w: the larger of relative * scale and absolute.
  double of_x = 0;
  double of_w(double scale) const { return std::max(relative * scale, absolute); }
};

class Pivots {
 public:
  enum class End {
    kFeasible,  // Side a is, but for violations that only rounding can explain.
    kLimit,
    kDrift,      // H needs inverting afresh.
    kUnbounded,  // Side b gains without bound along `ray`.
  };

  struct Rules {
    Tolerance of_a, of_b;
    double least_pivot;   // Against the length of the ray.
    double perturbation;  // How far a degenerate side b is moved, against its scales.
    bool wants_ray;
    int limit;  // On `count`.
  };

  Pivots(Basis& basis, const WorkingSet& working_set, ThreadPool& pool)
      : basis_(basis), working_set_(working_set), pool_(pool) {}

  // Both sides must be evaluated. Afterwards their values are those of the shifted problem.
  End iterate(const Rules& rules);

  // Write the ray of `kUnbounded` by slot, refined, and with length 1.
  void ray(double* by_slot);

  int count = 0;  // The pivots so far.

 private:
  // What leaves side a: the w of `slot` is active, or the x at `position` is dropped.
  struct Leaving {
    int slot = -1, position = -1;
    double direction = 0;  // Side b's x move by direction * rho.
    double violation = 0;
  };
  // What stops the ray: b's w of `slot` is active, or its x at `position` is dropped.
  struct Entering {
    int slot = -1, position = -1;
    double step = 0;
    int flips = 0;    // How many of the breakpoints are passed.
    double gain = 0;  // The objective's slope after them.
  };
  struct Breakpoint {
    double step;
    int position;
  };

  void begin();
  void perturb();
  void shift_bounds(int slot);
  Leaving choose_leaving() const;
  double btran(const Leaving& leaving);
  void refine_ray();
  Entering choose_entering(const Leaving& leaving, double least);
  bool ftran(const Leaving& leaving, const Entering& entering);
  void move_b(const Leaving& leaving, const Entering& entering);
  void exchange(const Leaving& leaving, const Entering& entering);
  void set_aside(const Leaving& leaving);

  Basis& basis_;
  const WorkingSet& working_set_;
  ThreadPool& pool_;
  Rules rules_{};
  int slots_ = 0;

  // By slot. Active entries have infinite allowances and bounds.
  Array allowed_, w_weight_;      // Side a: the tolerance, and the squared length of an edge.
  Array low_, high_, tolerance_;  // Side b: the shifted bounds, and the tolerance.
  Array slope_, ratio_, w_column_, w_edge_, w_fresh_;
  // By position.
  Array firm_, x_weight_;  // Side a: the sign, or 0 if either will do; and the same lengths.
  Array rho_, entries_, residual_, column_, edge_, x_fresh_;
  double length_ = 0, direction_ = 0;  // Of the ray: |rho|^2, and its direction.
  int ray_count_ = 0, dropped_ = -1;
  std::vector<Breakpoint> breakpoints_;
};

}  // namespace dantzig
