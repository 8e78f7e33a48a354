#include "kernels.h"

#include "blank.h"
#include "ridge.h"
#include "selector.h"

namespace dantzig {

Kernel find_kernel(std::string_view name) {
  if (name == "select_dense") return select_dense;
  if (name == "select_sparse") return select_sparse;
  if (name == "select_gram") return select_gram;
  if (name == "select_block") return select_block;
  if (name == "ridge_dense") return ridge_dense;
  if (name == "blank") return blank;
  return nullptr;
}

}  // namespace dantzig
