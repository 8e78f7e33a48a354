// The engine's threads on their own, for ThreadSanitizer, which cannot see into XLA's.
// `.ci/run threads` builds and runs it.
#include <chrono>
#include <cstdio>
#include <numeric>
#include <stdexcept>

#include "base/batch.h"

namespace dantzig {
namespace {

void require(bool holds, const char* claim) {
  if (!holds) throw std::logic_error(claim);
}

template <class Error, class Work>
bool throws(const Work& work) {
  try {
    work();
  } catch (const Error&) {
    return true;
  }
  return false;
}

// Each pass reads what other threads wrote in the last. Now and then they have time to fall asleep.
void run_passes(ThreadPool& pool, int passes) {
  constexpr int kSize = 1000;
  std::vector<int> from(kSize), to(kSize);
  for (int pass = 0; pass < passes; pass++, from.swap(to)) {
    if (pass % 50 == 49) std::this_thread::sleep_for(std::chrono::milliseconds(2));
    pool.split(kSize, kPadding, kInfinity, [&](int first, int last) {
      for (int i = first; i < last; i++) to[i] = from[kSize - 1 - i] + 1;
    });
  }
  require(std::accumulate(from.begin(), from.end(), 0) == kSize * passes, "every range ran once");
}

void fail_and_go_on(ThreadPool& pool) {
  const auto task = [](int i) {
    if (i % 3 == 0) throw std::bad_alloc();
  };
  require(throws<std::bad_alloc>([&] { pool.run(64, kInfinity, task); }), "a failure comes back");
  run_passes(pool, 10);
}

// Two lanes, each with threads of its own, report until they are stopped from outside.
void stop_lanes() {
  Watch watch;
  const Batch batch({}, {{nullptr, Type::kDouble, {2}}}, 1, {4, &watch});
  watch.wants_report = 1;
  std::thread watcher([&] {
    while (watch.wants_report) std::this_thread::yield();
    watch.must_stop = 1;
  });
  ThreadPool all(batch.threads());
  const bool has_stopped = throws<Interrupted>([&] {
    batch.for_each_lane(all, [](int, ThreadPool& pool) {
      for (int iteration = 0; iteration < 10000; iteration++) {
        run_passes(pool, 5);
        pool.report(0.5, [] { return 7; });
      }
    });
  });
  watcher.join();
  require(has_stopped && watch.atoms == 7 && watch.error == 0.5, "the lanes report, and stop");
}

}  // namespace
}  // namespace dantzig

int main() {
  for (int count : {1, 2, 5}) {
    dantzig::ThreadPool pool(dantzig::Threads{count});
    dantzig::run_passes(pool, 200);
    dantzig::fail_and_go_on(pool);
    dantzig::stop_lanes();
  }
  std::puts("The thread pool has passed.");
}
