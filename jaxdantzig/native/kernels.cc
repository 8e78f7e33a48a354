#include "kernels.h"

#include "ridge.h"
#include "selector.h"
#include "uninitialised.h"

namespace dantzig {

Kernel find_kernel(std::string_view name) {
  if (name == "select_dense") return select_dense;
  if (name == "select_sparse") return select_sparse;
  if (name == "select_gram") return select_gram;
  if (name == "select_subproblem") return select_subproblem;
  if (name == "ridge_dense") return ridge_dense;
  if (name == "uninitialised") return uninitialised;
  return nullptr;
}

}  // namespace dantzig
