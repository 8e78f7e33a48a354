// The threads of one call. They start when there is enough work for them, and end with the call.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "base/simd.h"
#include "base/watch.h"

namespace dantzig {

// The threads that a call may use, and who may stop them. A call under `jit` has no watch.
struct Threads {
  int count;
  Watch* watch = nullptr;
};

class ThreadPool {
 public:
  explicit ThreadPool(Threads threads)
      : threads_(std::max(threads.count, 1)), watch_(threads.watch) {}
  ThreadPool(const ThreadPool&) = delete;
  ~ThreadPool();

  // Throw if the call is to stop. Every long loop passes through `run` or `split`, which poll.
  void poll() const {
    if (watch_ && watch_->must_stop.load(std::memory_order_relaxed)) throw Interrupted();
  }
  // Report the certificate and count_atoms(), if anyone is waiting to see them.
  template <class Count>
  void report(double error, const Count& count_atoms) const {
    if (watch_ && watch_->wants_report) watch_->report(count_atoms(), error);
  }

  // Run task(0) to task(count - 1) in any order, and rethrow what any of them throws. `work` is
  // about the number of entries that they read in all. Tasks must write to different memory, so
  // that no result depends on the number of threads.
  template <class Task>
  void run(int count, double work, const Task& task) {
    if (count < 2 || !shares(work)) {
      for (int i = 0; i < count; i++) {
        poll();
        task(i);
      }
      return;
    }
    share(count, &task, [](const void* job, int i) { (*static_cast<const Task*>(job))(i); });
  }

  // Run task(from, to) on ranges that cover [0, size) and start at multiples of `step`.
  template <class Task>
  void split(int size, int step, double work, const Task& task) {
    poll();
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
  Watch* const watch_;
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
