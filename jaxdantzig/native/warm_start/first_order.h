// First-order methods on a working set. They find the atoms in use, and a loose certificate.
// Each returns the steps that it took, which are at most `limit`.
#pragma once

#include "warm_start/subproblem.h"

namespace dantzig {

// Move u towards the lasso's solution for the penalty max(delta, level), by coordinate descent.
// That is feasible for the Dantzig selector, and usually close to optimal.
int lasso(const Subproblem& problem, double level, int limit, Point& point);

// Set tau to a few conjugate-gradient steps towards the dual that matches u's support.
int match_dual(const Subproblem& problem, int limit, Point& point);

// POA with restarts and reflected Halpern averaging, as in `methods/default/restarted.py`. It keeps
// its step sizes from one working set to the next.
class RestartedPoa {
 public:
  // Iterate until the certificate is within `tol`, or stalls. `point` ends as the best one met.
  int run(const Subproblem& problem, double tol, int limit, Point& point);

 private:
  double norm_ = 0;     // The largest gain of G met so far, with a margin.
  double balance_ = 0;  // The dual's scale over the primal's.
};

}  // namespace dantzig
