// The orthonormal factor behind a Gaussian posterior: Q of K = [s I; diag(d) A^H] = Q R, so that
// R^H R = A diag(d)^2 A^H + s^2 I is the covariance of the measurements.
//
// It is arithmetic alone: `separation/refit/` chooses the prior's deviations d and the level s > 0.
//
// Arguments: A [n, q], d [q], s, a vector c [n], and the tolerance on Q^H Q - I.
// Results: Q R^-H c [n + q], the squared lengths of the rows of Q [n + q], and Q [n + q, n], which
// may be left out by giving it no rows.
//
// The method is shifted Cholesky QR (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020) in
// double precision. One pass does unless d is some 10^4 times s.
#pragma once

#include "base/batch.h"

namespace dantzig {

void posterior_dense(const Batch& batch);

}  // namespace dantzig
