// Dual simplex pivots, with steepest edges and long steps. On the swapped sides of a basis they are
// the primal simplex method.
//
// A pivot takes the worst violation of side a: a w out of bounds, or an x of the wrong sign. Side b
// moves along the ray `rho` that this violation opens, until one of its w meets a bound, or until
// so many of its x have changed sign that the objective gains no more. Side b is kept feasible,
// within bounds that are widened where it starts outside them or where it is degenerate.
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

  Pivots(Basis& basis, const Block& block, Team& team)
      : basis_(basis), block_(block), team_(team) {}

  // Both sides must be evaluated. Afterwards their values are those of the widened problem.
  End mend(const Rules& rules);

  // Write the ray of `kUnbounded` by slot, refined, and with length 1.
  void ray(double* by_slot);

  int count = 0;  // The pivots so far.

 private:
  // What leaves side a: the w of `slot` is pinned, or the x at `place` is dropped.
  struct Leaving {
    int slot = -1, place = -1;
    double way = 0;  // Side b's x move by way * rho.
    double violation = 0;
  };
  // What stops the ray: b's w of `slot` is pinned, or its x at `place` is dropped.
  struct Entering {
    int slot = -1, place = -1;
    double step = 0;
    int flips = 0;    // How many of the crossings are passed.
    double gain = 0;  // The objective's slope after them.
  };
  struct Crossing {
    double step;
    int place;
  };

  void begin();
  void perturb();
  void widen(int slot);
  Leaving choose_leaving() const;
  double open_ray(const Leaving& leaving);
  void refine_ray();
  Entering choose_entering(const Leaving& leaving, double least);
  bool find_column(const Leaving& leaving, const Entering& entering);
  void move_b(const Leaving& leaving, const Entering& entering);
  void exchange(const Leaving& leaving, const Entering& entering);
  void set_aside(const Leaving& leaving);

  Basis& basis_;
  const Block& block_;
  Team& team_;
  Rules rules_{};
  int slots_ = 0;

  // By slot. Pinned entries have infinite allowances and bounds.
  Array allowed_, w_weight_;  // Side a: the tolerance, and the squared length of an edge.
  Array low_, high_, give_;   // Side b: the widened bounds, and the tolerance.
  Array slope_, ratio_, w_column_, w_edge_, w_fresh_;
  // By place.
  Array firm_, x_weight_;  // Side a: the sign, or 0 if either will do; and the same lengths.
  Array rho_, entries_, residual_, column_, edge_, x_fresh_;
  double length_ = 0, way_ = 0;  // Of the ray: |rho|^2, and its direction.
  int ray_count_ = 0, dropped_ = -1;
  std::vector<Crossing> crossings_;
};

}  // namespace dantzig
