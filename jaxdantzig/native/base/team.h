// The threads of one call. They start when there is enough work for them, and end with the call.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "base/simd.h"

namespace dantzig {

class Team {
 public:
  explicit Team(int threads) : threads_(std::max(threads, 1)) {}
  Team(const Team&) = delete;
  ~Team();

  int threads() const { return threads_; }

  // Run task(0) to task(count - 1) in any order, and rethrow what any of them throws. `work` is
  // about the number of entries that they read in all. Tasks must write to different places, so
  // that no result depends on the number of threads.
  template <class Task>
  void run(int count, double work, const Task& task) {
    if (count < 2 || !shares(work)) {
      for (int i = 0; i < count; i++) task(i);
      return;
    }
    share(count, &task, [](const void* job, int i) { (*static_cast<const Task*>(job))(i); });
  }

  // Run task(from, to) on ranges that cover [0, size) and start at multiples of `step`.
  template <class Task>
  void split(int size, int step, double work, const Task& task) {
    if (size <= step || !shares(work)) return task(0, size);
    const int pieces = static_cast<int>(std::min<double>(threads_, 2 * work / kWorthSharing));
    const int length = round_up((size + pieces - 1) / pieces, step);
    run((size + length - 1) / length, work,
        [&](int i) { task(i * length, std::min(size, (i + 1) * length)); });
  }

 private:
  // Less work than this is done sooner than it is handed over.
  static constexpr double kWorthSharing = 5e4;
  // A call with less work than this ends before a new thread has repaid its start.
  static constexpr double kWorthStarting = 3e6;

  bool shares(double work);
  void share(int count, const void* job, void (*call)(const void*, int));
  bool take_one();
  void serve();

  const int threads_;
  double offered_ = 0;
  std::vector<std::thread> workers_;

  const void* job_ = nullptr;
  void (*call_)(const void*, int) = nullptr;
  int count_ = 0;
  std::atomic<int> waiting_{0}, finished_{0}, sleepers_{0};
  std::atomic<bool> closing_{false};
  std::mutex mutex_;
  std::condition_variable wake_;
  std::exception_ptr failure_;
};

}  // namespace dantzig
