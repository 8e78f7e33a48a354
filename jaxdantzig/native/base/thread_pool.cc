#include "base/thread_pool.h"

#include <chrono>
#include <system_error>
#include <utility>

namespace dantzig {
namespace {

// How long an idle thread looks for work before it sleeps. Waking it takes a tenth of this.
constexpr std::chrono::microseconds kPatience{500};

// Give way to other processes now and then, in case there are more threads than cores.
void relax(unsigned spins) {
  if (spins % 256 == 255) std::this_thread::yield();
#if defined(__x86_64__)
  __builtin_ia32_pause();
#endif
}

}  // namespace

ThreadPool::~ThreadPool() {
  {
    std::lock_guard<std::mutex> lock(mutex_);
    closing_ = true;
  }
  wake_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

bool ThreadPool::shares(double work) {
  if (threads_ == 1 || work < kWorthSharing) return false;
  offered_ += work;
  return offered_ >= kWorthStarting;
}

void ThreadPool::share(int count, const void* job, void (*call)(const void*, int)) {
  try {
    while (static_cast<int>(workers_.size()) < std::min(threads_, count) - 1) {
      workers_.emplace_back([this] { serve(); });
    }
  } catch (const std::system_error&) {
    // The system has no thread to spare. Those that there are do the work.
  }
  job_ = job;
  call_ = call;
  count_ = count;
  finished_ = 0;
  waiting_ = count;
  if (sleepers_ > 0) {
    std::lock_guard<std::mutex> lock(mutex_);
    wake_.notify_all();
  }
  while (take_one()) continue;
  for (unsigned spins = 0; finished_ < count; spins++) relax(spins);
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

// The job is read only after a task is claimed, and `share` waits for every claimed task.
bool ThreadPool::take_one() {
  int left = waiting_;
  while (left > 0 && !waiting_.compare_exchange_weak(left, left - 1)) continue;
  if (left <= 0) return false;
  try {
    poll();
    call_(job_, count_ - left);
  } catch (...) {
    std::lock_guard<std::mutex> lock(mutex_);
    failure_ = std::current_exception();
  }
  finished_++;
  return true;
}

void ThreadPool::serve() {
  using Clock = std::chrono::steady_clock;
  Clock::time_point busy = Clock::now();
  for (unsigned spins = 0; !closing_; spins++) {
    if (take_one()) {
      busy = Clock::now();
    } else if (spins % 64 != 0 || Clock::now() - busy < kPatience) {
      relax(spins);
    } else {
      std::unique_lock<std::mutex> lock(mutex_);
      sleepers_++;
      wake_.wait(lock, [this] { return waiting_ > 0 || closing_; });
      sleepers_--;
      busy = Clock::now();
    }
  }
}

}  // namespace dantzig
