// Memory for a large matrix that JAX then fills.
//
// XLA takes such memory from the system at every call, and touching it for the first time in small
// pages takes as long as computing the matrix. This asks for large pages, and touches them on all
// threads. Its one argument only says which lanes there are. Its result holds any values.
#pragma once

#include "base/batch.h"

namespace dantzig {

void uninitialised(const Batch& batch);

}  // namespace dantzig
