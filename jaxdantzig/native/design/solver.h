// What the solvers for real and for complex data have in common.
#pragma once

#include "design/search.h"

namespace dantzig {

struct Answer {
  Entries entries;  // The best point met, or with Stop::kInfeasible a ray in tau.
  int steps = 0;
  Stop stop = Stop::kPrecisionLimit;
};

class Solver {
 public:
  virtual ~Solver() = default;
  // Go on from a point of the whole problem at the next solve.
  virtual void start_from(const Entries& start) = 0;
  // Solve for the terms as they are now. From one solve to the next, delta may fall.
  virtual Answer solve() = 0;
};

std::unique_ptr<Solver> real_solver(Search& search);
std::unique_ptr<Solver> complex_solver(Search& search);

}  // namespace dantzig
