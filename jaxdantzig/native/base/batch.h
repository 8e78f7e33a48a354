// The arguments and results of a kernel, apart from the interface that delivered them.
//
// Under `vmap` every array has the same number of leading axes, one for each `vmap`. A result has
// them in full, and an argument has length 1 along those that it is not mapped over.
#pragma once

#include <cstdint>
#include <vector>

#include "base/arrays.h"
#include "base/thread_pool.h"

namespace dantzig {

enum class Type { kBool, kInt32, kFloat, kDouble, kComplexFloat, kComplexDouble };

// A row-major array. Its entries are converted as they are read and written.
struct Tensor {
  void* data;
  Type type;
  std::vector<int64_t> shape;

  int64_t size() const;
  int entry_bytes() const;
  bool is_complex() const { return type == Type::kComplexFloat || type == Type::kComplexDouble; }
  bool is_single() const { return type == Type::kFloat || type == Type::kComplexFloat; }
  double epsilon() const { return is_single() ? std::numeric_limits<float>::epsilon() : kEpsilon; }

  double real(int64_t index = 0) const { return get(index).real(); }
  Complex get(int64_t index) const;
  void set(int64_t index, Complex value) const;
  void clear() const;

  // Read `count` entries from `first` on. `im` may be null.
  void read(int64_t first, int count, double* re, double* im = nullptr) const;
};

class Batch {
 public:
  Batch(std::vector<Tensor> arguments, std::vector<Tensor> results, int lane_axes, Threads threads);

  int arguments() const { return static_cast<int>(arguments_.size()); }
  int lanes() const { return lanes_; }
  Threads threads() const { return threads_; }
  Tensor argument(int index, int lane) const { return in_lane(arguments_.at(index), lane); }
  Tensor result(int index, int lane) const { return in_lane(results_.at(index), lane); }
  // Whether every lane has the same value of an argument.
  bool is_shared(int index) const;

  // Run work(lane, team) for every lane, spread over the threads of `all`. A lone lane gets them
  // all.
  template <class Work>
  void for_each_lane(ThreadPool& all, const Work& work) const {
    if (lanes_ == 1) return work(0, all);
    all.run(lanes_, kInfinity, [&](int lane) {
      ThreadPool own({threads_.count / lanes_, threads_.watch});
      work(lane, own);
    });
  }

 private:
  Tensor in_lane(const Tensor& whole, int lane) const;

  std::vector<Tensor> arguments_, results_;
  int lane_axes_, lanes_ = 1;
  Threads threads_;
};

}  // namespace dantzig
