// The pruned and the shrunken refit on a dense design. `separation/refit/` holds the same in JAX,
// and its `rules.py` says what each constant trades.
//
// Arguments, in the coordinates u = D c:
//   matrix [n, q], inverse_norms [q], y [n], gamma [q], cost [q], positive [q or 0],
//   the selector's u [q] and G u [q], and the scalars of `Request` in its order.
// Results: u [q], ridge [q], and the scalars misfit, freedom and has_gap.
//
// All arithmetic is in double precision. A threshold that is not finite asks for no work, and then
// no array is read.
#pragma once

#include "base/batch.h"

namespace dantzig {

void refit_dense(const Batch& batch);

}  // namespace dantzig
