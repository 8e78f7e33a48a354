#include "base/batch.h"

#include <utility>

namespace dantzig {
namespace {

template <class T>
void read_real(const void* data, int64_t first, int count, double* re, double* im) {
  std::copy_n(static_cast<const T*>(data) + first, count, re);
  if (im) std::fill_n(im, count, 0.0);
}

template <class T>
void read_complex(const void* data, int64_t first, int count, double* re, double* im) {
  const T* from = static_cast<const T*>(data) + 2 * first;
  for (int i = 0; i < count; i++) re[i] = from[2 * i];
  for (int i = 0; im && i < count; i++) im[i] = from[2 * i + 1];
}

}  // namespace

int64_t Tensor::size() const {
  int64_t entries = 1;
  for (int64_t length : shape) entries *= length;
  return entries;
}

int Tensor::entry_bytes() const {
  if (type == Type::kBool) return 1;
  return (type == Type::kInt32 || is_single() ? 4 : 8) * (is_complex() ? 2 : 1);
}

void Tensor::read(int64_t first, int count, double* re, double* im) const {
  switch (type) {
    case Type::kBool:
      return read_real<uint8_t>(data, first, count, re, im);
    case Type::kInt32:
      return read_real<int32_t>(data, first, count, re, im);
    case Type::kFloat:
      return read_real<float>(data, first, count, re, im);
    case Type::kDouble:
      return read_real<double>(data, first, count, re, im);
    case Type::kComplexFloat:
      return read_complex<float>(data, first, count, re, im);
    case Type::kComplexDouble:
      return read_complex<double>(data, first, count, re, im);
  }
}

Complex Tensor::get(int64_t index) const {
  double re = 0, im = 0;
  read(index, 1, &re, &im);
  return {re, im};
}

void Tensor::set(int64_t index, Complex value) const {
  switch (type) {
    case Type::kBool:
      static_cast<uint8_t*>(data)[index] = value.real() != 0;
      return;
    case Type::kInt32:
      static_cast<int32_t*>(data)[index] = static_cast<int32_t>(value.real());
      return;
    case Type::kFloat:
      static_cast<float*>(data)[index] = static_cast<float>(value.real());
      return;
    case Type::kDouble:
      static_cast<double*>(data)[index] = value.real();
      return;
    case Type::kComplexFloat:
      static_cast<std::complex<float>*>(data)[index] = std::complex<float>(value);
      return;
    case Type::kComplexDouble:
      static_cast<Complex*>(data)[index] = value;
      return;
  }
}

void Tensor::clear() const {
  if (size() > 0) std::memset(data, 0, size() * entry_bytes());
}

Batch::Batch(std::vector<Tensor> arguments, std::vector<Tensor> results, int lane_axes,
             Threads threads)
    : arguments_(std::move(arguments)),
      results_(std::move(results)),
      lane_axes_(lane_axes),
      threads_(threads) {
  for (int axis = 0; axis < lane_axes; axis++) lanes_ *= results_.at(0).shape.at(axis);
}

bool Batch::is_shared(int index) const {
  const std::vector<int64_t>& shape = arguments_.at(index).shape;
  return std::all_of(shape.begin(), shape.begin() + lane_axes_, [](int64_t n) { return n == 1; });
}

Tensor Batch::in_lane(const Tensor& whole, int lane) const {
  Tensor part{whole.data, whole.type, {whole.shape.begin() + lane_axes_, whole.shape.end()}};
  int64_t stride = part.size() * part.entry_bytes(), offset = 0;
  for (int axis = lane_axes_ - 1; axis >= 0; axis--) {
    const int64_t length = results_[0].shape[axis];
    if (whole.shape[axis] > 1) offset += lane % length * stride;
    stride *= whole.shape[axis];
    lane /= length;
  }
  part.data = static_cast<char*>(whole.data) + offset;
  return part;
}

}  // namespace dantzig
