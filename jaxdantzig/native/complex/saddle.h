// The linear system of a second-order step, on the primal set J and the dual set I.
//
//      S du + G^H dtau = f  on J
//     -G du + C^-1 dtau = f  on I
//
// S (a stiffness) and C (a compliance) act on each complex entry alone, with one factor along a
// given direction and another across it. So the system is linear over the reals only. It is solved
// by the Cholesky factor of S + G^H C G, which has 2 |J| rows.
#pragma once

#include "warm_start/subproblem.h"

namespace dantzig {

// An entry of S, or of C.
struct Spring {
  Complex direction;
  double along, across;
};

class Saddle {
 public:
  // Springs, right sides and solutions have an entry for each slot of J, and then for each of I.
  void factorise(const Subproblem& problem, const Sets& sets, std::vector<Spring> springs);
  std::vector<Complex> solve(const std::vector<Complex>& f) const;

 private:
  ThreadPool* pool_ = nullptr;
  std::vector<Spring> springs_;
  int primal_ = 0, dual_ = 0;  // |J| and |I|.
  int half_ = 0;               // Where the entries across start in a row of the coupling.
  Array root_;                 // Of C.
  Matrix coupling_, factor_;   // The first is the transpose of sqrt(C) G.
};

}  // namespace dantzig
