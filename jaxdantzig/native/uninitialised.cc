#include "uninitialised.h"

namespace dantzig {

void uninitialised(const Batch& batch) {
  if (batch.lanes() == 0) return;
  const Tensor first = batch.result(0, 0);
  char* start = static_cast<char*>(first.data);
  const size_t bytes = static_cast<size_t>(batch.lanes()) * first.size() * first.entry_bytes();
  const size_t skipped = -reinterpret_cast<uintptr_t>(start) % kLargePage;
  if (bytes <= skipped) return;
  const int pages = (bytes - skipped) / kLargePage;
  prefer_large_pages(start + skipped, pages * kLargePage);
  // Memory that is used again needs no work, and is seldom longer than this.
  constexpr size_t kMostReusedBytes = size_t{32} << 20;
  ThreadPool pool(batch.threads());
  pool.run(pages, bytes > kMostReusedBytes ? kInfinity : 0,
           [&](int page) { start[skipped + page * kLargePage] = 0; });
}

}  // namespace dantzig
