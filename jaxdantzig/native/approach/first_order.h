// First-order methods on a block. They find the atoms in use, and a loose certificate.
// Each returns the steps that it took, which are at most `limit`.
#pragma once

#include "approach/block_problem.h"

namespace dantzig {

// Move u towards the lasso's solution for the penalty max(delta, level), by coordinate descent.
// That is feasible for the Dantzig selector, and usually close to optimal.
int lasso(const BlockProblem& problem, double level, int limit, Point& point);

// Set tau to a few conjugate-gradient steps towards the dual that matches u's support.
int match_dual(const BlockProblem& problem, int limit, Point& point);

// POA with restarts and reflected Halpern averaging, as in `methods/default/restarted.py`. It keeps
// its step sizes from one block to the next.
class RestartedPoa {
 public:
  // Iterate until the certificate is within `tol`, or stalls. `point` ends as the best one met.
  int run(const BlockProblem& problem, double tol, int limit, Point& point);

 private:
  double norm_ = 0;     // The largest gain of G met so far, with a margin.
  double balance_ = 0;  // The dual's scale over the primal's.
};

}  // namespace dantzig
