// Second-order methods on a complex working set.
#pragma once

#include "complex/cone.h"
#include "complex/saddle.h"

namespace dantzig {

// How far u and tau move for a unit of their slopes. Near the solution, u moves on the scale of
// delta, and tau on that of the costs.
struct NaturalSteps {
  NaturalSteps(const Subproblem& problem, const Point& point)
      : cost(problem.radius[kU]),
        primal(problem.delta > 0 ? problem.delta : kScaleWithoutDelta * problem.delta_max),
        dual(problem.mean_cost(point)) {}
  double of(int side, int slot) const {
    return side == kTau ? dual / primal : primal / (cost[slot] > 0 ? cost[slot] : dual);
  }

  static constexpr double kScaleWithoutDelta = 1e-3;  // Of delta_max.
  const double* cost;
  double primal, dual;
};

// Mehrotra's interior-point method on a primal and a dual set.
//
// Each member of a set pairs a cone x = (bound on |value|, value) with a cone y, which reaches
// (radius, -slope) as the method converges, while each product of an x and its y goes to zero.
class Interior {
 public:
  Interior(const Subproblem& problem, Sets sets, Saddle& saddle);

  // A perfectly centred start: larger than the solution, or as far from `near` as that is from it.
  void start_afresh();
  void start_near(const Point& near, double distance);

  // Iterate until the certificate on the sets is within `tol`, or rounding stalls. Returns the
  // steps.
  int run(double tol, int limit);

  Point point;
  double error = kInfinity;
  bool is_stalled = false;

 private:
  struct Member {
    int side, slot;
    Cone x, y;
  };

  Cone goal(const Member& member, const Point& at) const;
  void step();

  const Subproblem& problem_;
  const Sets sets_;
  Saddle& saddle_;
  std::vector<Member> members_;
  int steps_ = 0;
};

// A few steps of a semismooth Newton method on the whole working set: exact zeros and full accuracy
// from near by. Sets `point` to the best iterate and returns its certificate, which may be worse
// than the start's. `steps` counts up to `limit`.
double newton(const Subproblem& problem, Saddle& saddle, double tol, int limit, int& steps,
              Point& point);

}  // namespace dantzig
