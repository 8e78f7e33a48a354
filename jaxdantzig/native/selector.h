// The Dantzig selector, on a working set of atoms that follows the solution.
//
//     minimise  sum cost |u|   subject to  |G u - gamma| <= delta,  u >= 0 where positive
//     maximise  -Re<gamma, tau> - sum delta |tau|   subject to  |G^H tau| <= cost
//
// A one-sided atom has no upper bound on its G u - gamma, and its tau is not positive.
// Nothing here is trusted: the caller computes the certificate of the result.
//
// Arguments, for q atoms and D deltas:
//   0  y               the n measurements, or gamma where G is given; its dtype is the problem's
//   1  inverse_norms   q; 0 leaves an atom out
//   2  cost            q
//   3  positive        q booleans, or none
//   4  one_sided       the same booleans, or none
//   5  deltas          D x 1 or D x q, in any order
//   6  floor           infeasibility is measured against max(delta, floor)
//   7  start           2 x q, for u and tau, or 0 x q
//   8  tol
//   9  max_steps       for each delta
//  10  and on          the design, by form:
//        dense       M, n x q
//        sparse      values, rows, columns, roots, offsets
//        gram        G, q x q
//        subproblem  the transpose of G, q x q, and how many of its atoms to use
// Results: u and tau, D x 2 x q; the steps, D; and, D, the status if the certificate falls short.
#pragma once

#include "base/batch.h"

namespace dantzig {

void select_dense(const Batch& batch);
void select_sparse(const Batch& batch);
void select_gram(const Batch& batch);
void select_subproblem(const Batch& batch);

}  // namespace dantzig
