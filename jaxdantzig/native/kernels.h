// The kernels, by the names that Python calls them by.
#pragma once

#include <string_view>

#include "base/batch.h"

namespace dantzig {

using Kernel = void (*)(const Batch&);

// Null if there is none of that name.
Kernel find_kernel(std::string_view name);

}  // namespace dantzig
