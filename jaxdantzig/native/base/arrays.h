// Aligned, padded arrays that can grow. A failed allocation throws std::bad_alloc.
#pragma once

#include <complex>
#include <cstddef>
#include <cstdlib>
#include <memory>
#include <new>

#include "base/simd.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace dantzig {

using Complex = std::complex<double>;

// Touching fresh memory costs a fault for each page, which large pages make 512 times rarer.
constexpr size_t kLargePage = size_t{1} << 21;

inline void prefer_large_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  if (bytes >= kLargePage) madvise(start, bytes, MADV_HUGEPAGE);
#endif
}

// Memory that is not initialised.
template <class T>
class Memory {
 public:
  Memory() = default;
  explicit Memory(size_t count) {
    constexpr size_t kCacheLine = 64;
    const size_t bytes = std::max<size_t>(count * sizeof(T), 1);
    void* start = nullptr;
    if (posix_memalign(&start, bytes >= kLargePage ? kLargePage : kCacheLine, bytes) != 0) {
      throw std::bad_alloc();
    }
    data_.reset(static_cast<T*>(start));
    prefer_large_pages(start, bytes);
  }
  T* get() const { return data_.get(); }

 private:
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
};

// Doubles that start as zeros, with zeros up to the padded size.
class Array {
 public:
  Array() = default;
  explicit Array(int size) { grow(size); }

  // Make room for `size` entries. Those that are there are kept.
  void grow(int size) {
    if (size <= room_ && data()) return;
    // What grows once grows again. Room to spare saves allocations, and makes `clear` longer.
    constexpr int kLeastRegrowth = 128;
    const int room = padded(data() ? std::max(size + size / 4, kLeastRegrowth) : size);
    Memory<double> next(room);
    std::copy_n(data(), room_, next.get());
    std::fill(next.get() + room_, next.get() + room, 0.0);
    memory_ = std::move(next);
    room_ = room;
  }
  void clear() { std::fill_n(data(), room_, 0.0); }

  double* data() const { return memory_.get(); }
  operator double*() const { return data(); }

 private:
  Memory<double> memory_;
  int room_ = 0;
};

// A row-major matrix whose rows are padded. A row is all zeros when it first comes into use, and
// its memory is not touched before.
class Matrix {
 public:
  Matrix() = default;
  Matrix(int rows, int columns) { grow(rows, columns); }

  // Make room for this many rows and columns. Entries that are there are kept. If the matrix has
  // to move, it takes `spare` times the rows that are asked for.
  void grow(int rows, int columns, double spare = 1) {
    if (rows > room_ || columns > stride_) {
      // An odd number of cache lines keeps the entries of a column in different cache sets.
      const int stride = std::max(stride_, padded(columns) | kPadding);
      const int room = std::max(room_, static_cast<int>(rows * spare));
      Memory<double> next(static_cast<size_t>(room) * stride);
      for (int i = 0; i < rows_; i++) {
        double* row = next.get() + static_cast<size_t>(i) * stride;
        std::fill(std::copy_n((*this)[i], stride_, row), row + stride, 0.0);
      }
      memory_ = std::move(next);
      room_ = room;
      stride_ = stride;
    }
    for (; rows_ < rows; rows_++) std::fill_n((*this)[rows_], stride_, 0.0);
  }

  // The same for a square matrix that keeps growing, up to `most` rows.
  void grow_square(int size, int least, int most) {
    if (size > room_) {
      const int room = std::max(size, std::min(most, std::max(least, size + size / 2)));
      grow(size, room, (room + 0.5) / size);
    }
    grow(size, size);
  }

  double* operator[](int row) const { return memory_.get() + static_cast<size_t>(row) * stride_; }

 private:
  Memory<double> memory_;
  int rows_ = 0, room_ = 0, stride_ = 0;
};

// A real or complex vector, with its parts apart. A real one has no `im`.
struct Field {
  Field() = default;
  Field(int size, bool is_complex) { grow(size, is_complex); }

  void grow(int size, bool is_complex) {
    re.grow(size);
    if (is_complex) im.grow(size);
  }
  void clear() {
    re.clear();
    im.clear();
  }
  bool is_complex() const { return im.data() != nullptr; }
  Complex get(int i) const { return {re[i], is_complex() ? im[i] : 0}; }
  void set(int i, Complex value) {
    re[i] = value.real();
    if (is_complex()) im[i] = value.imag();
  }

  Array re, im;
};

// |z|, without the slow guard against overflow of std::abs.
inline double squared(Complex z) { return z.real() * z.real() + z.imag() * z.imag(); }
inline double modulus(Complex z) {
  return z.imag() == 0 ? std::abs(z.real()) : std::sqrt(squared(z));
}

// z / |z|, or 1.
inline Complex direction_of(Complex z) {
  const double size = modulus(z);
  return size > 0 ? z / size : 1;
}

}  // namespace dantzig
