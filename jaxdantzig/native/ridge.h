// Ridge regression on some columns of a dense design, by Cholesky's factorisation:
//
//   minimise ||y - M D^-1 u||^2 + sum ridge |u|^2,  with u = 0 outside the support.
//
// It is arithmetic alone: `separation/refit/` chooses the support and the ridge.
//
// Arguments: matrix [n, q], inverse_norms [q], y [n], support [q], ridge [q], and a start u [q].
// Results: u [q], the residual's correlations D^-1 M^H r [q], and the residual sum of squares.
//
// All arithmetic is in double precision. Along a direction that the columns do not determine, u
// stays at its start.
#pragma once

#include "base/batch.h"

namespace dantzig {

void ridge_dense(const Batch& batch);

}  // namespace dantzig
