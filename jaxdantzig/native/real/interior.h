// A constraint-reduced interior-point method, for real supports that near the number of rows.
//
// With unit atoms M, the program is a saddle point in two vectors of that length, the residual r
// and z = -M tau:
//
//     minimise over |M^T r| <= delta   the maximum over |M^T z| <= cost   of <z, y - r>.
//
// The multipliers of z's constraints are u, with M u = y - r, and those of r's are -tau. Both
// vectors stay strictly feasible. Mehrotra's steps are found from only the constraints that are
// nearest to being active (Tits, Absil and Woessner, 2006), so each takes a few n^3 operations and
// one pass over M. About a dozen find the basis, however small delta is and however coherent the
// atoms are, where pivots and first-order steps take thousands.
#pragma once

#include "design/search.h"

namespace dantzig {

// Go from the search's point, on a dense design with more atoms than rows, to a point with about
// the optimal basis. It is empty if rounding stopped the method. `steps` counts up to `limit`.
Entries interior_point(const Search& search, int limit, int& steps);

}  // namespace dantzig
