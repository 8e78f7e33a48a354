// A warm start to a loose certificate, for real or complex data with a Gram matrix: the lasso, and
// then restarted POA, each on a working set that pricing updates.
#pragma once

#include "warm_start/first_order.h"

namespace dantzig {

class WarmStart {
 public:
  explicit WarmStart(Search& search) : search_(search) {}

  // Begin a solve that ends at the certificate `goal`, from the search's point and these steps.
  void begin(double goal, int steps = 0);
  // Move to the lasso's solution and a dual for it, unless the point is close already.
  // Returns false, at an earlier point of the lasso's path, if that has over `most_atoms`.
  bool follow_lasso(double most_atoms = kInfinity);
  // Run POA until the certificate is `tol`, for at most `effort` times the usual number of steps.
  void run_poa(double tol, double effort);

  // Bring in atoms with a violation above `wanted`. Returns how many.
  int price(double wanted, double idle);
  void assess() { kkt = search_.assess(0, goal); }
  int left() const { return search_.terms.max_steps - steps; }
  bool is_open() const { return search_.best_error > goal && left() > 0; }
  // Whether the point is as good as the lasso's.
  bool is_close() const;

  KktResiduals kkt;  // On the search's point.
  double goal = 0;
  int steps = 0;

 private:
  Search& search_;
  RestartedPoa poa_;
};

}  // namespace dantzig
