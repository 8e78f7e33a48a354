// What `binding.py` loads: XLA's calling convention, and facts about the build and the processor.
//
// The first argument of a call is the number of threads. It is a scalar, so its axes are the
// lanes'. An eager call's program uses the second handler, whose kernels obey the watch.
#include <stdexcept>
#include <string>

#include "posterior.h"
#include "ridge.h"
#include "selector.h"
#include "uninitialised.h"
#include "xla/ffi/api/ffi.h"

#define DANTZIG_EXPORT __attribute__((visibility("default")))

namespace {

namespace ffi = xla::ffi;
using dantzig::Tensor;
using dantzig::Type;

Type type_of(ffi::DataType type) {
  if (type == ffi::DataType::PRED) return Type::kBool;
  if (type == ffi::DataType::S32) return Type::kInt32;
  if (type == ffi::DataType::F32) return Type::kFloat;
  if (type == ffi::DataType::F64) return Type::kDouble;
  if (type == ffi::DataType::C64) return Type::kComplexFloat;
  if (type == ffi::DataType::C128) return Type::kComplexDouble;
  throw std::invalid_argument("an array has a dtype that it does not take");
}

Tensor tensor_of(const ffi::AnyBuffer& buffer) {
  const auto shape = buffer.dimensions();
  for (int64_t length : shape) {
    // Axes are counted in ints, and a complex one counts twice.
    if (length >= int64_t{1} << 29) throw std::length_error("an axis has 2^29 entries or more");
  }
  return {buffer.untyped_data(), type_of(buffer.element_type()), {shape.begin(), shape.end()}};
}

dantzig::Watch* the_watch = nullptr;

// Pass a scalar on, unless the call is to stop. With coefficients beside it, it is a certificate.
void poll_kernel(const dantzig::Batch& batch) {
  const dantzig::ThreadPool pool(batch.threads());
  pool.poll();
  const Tensor value = batch.argument(0, 0);
  std::memcpy(batch.result(0, 0).data, value.data, value.entry_bytes());
  if (batch.arguments() == 1) return;
  pool.report(value.real(), [u = batch.argument(1, 0)] {
    int64_t atoms = 0;
    for (int64_t j = u.size(); j-- > 0;) atoms += u.get(j) != 0.0;
    return atoms;
  });
}

using Kernel = void (*)(const dantzig::Batch&);

Kernel find_kernel(std::string_view name) {
  if (name == "select_dense") return dantzig::select_dense;
  if (name == "select_sparse") return dantzig::select_sparse;
  if (name == "select_gram") return dantzig::select_gram;
  if (name == "select_subproblem") return dantzig::select_subproblem;
  if (name == "ridge_dense") return dantzig::ridge_dense;
  if (name == "posterior_dense") return dantzig::posterior_dense;
  if (name == "uninitialised") return dantzig::uninitialised;
  if (name == "poll") return poll_kernel;
  throw std::invalid_argument("it has no kernel " + std::string(name));
}

template <bool IsWatched>
ffi::Error call(ffi::AnyBuffer threads, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                std::string_view name) {
  try {
    const Kernel kernel = find_kernel(name);
    std::vector<Tensor> inputs, outputs;
    for (size_t i = 0; i < arguments.size(); i++) {
      inputs.push_back(tensor_of(arguments.get<ffi::AnyBuffer>(i).value()));
    }
    for (size_t i = 0; i < results.size(); i++) {
      outputs.push_back(tensor_of(*results.get<ffi::AnyBuffer>(i).value()));
    }
    const Tensor count = tensor_of(threads);
    const dantzig::Threads allowed{static_cast<int>(count.real()), IsWatched ? the_watch : nullptr};
    kernel(dantzig::Batch(std::move(inputs), std::move(outputs), count.shape.size(), allowed));
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jaxdantzig's native engine is out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("jaxdantzig's native engine failed: ") + error.what());
  }
}

auto signature() {
  return ffi::Ffi::Bind()
      .Arg<ffi::AnyBuffer>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<std::string_view>("kernel");
}

}  // namespace

extern "C" {

DANTZIG_EXPORT XLA_FFI_Error* jaxdantzig_call(XLA_FFI_CallFrame* frame);
DANTZIG_EXPORT XLA_FFI_Error* jaxdantzig_watched_call(XLA_FFI_CallFrame* frame);

DANTZIG_EXPORT void jaxdantzig_set_watch(dantzig::Watch* watch) { the_watch = watch; }

// The version of XLA's interface that this was built against, as 1000 * major + minor.
DANTZIG_EXPORT int jaxdantzig_interface() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

// A digest of the sources that this was built from.
DANTZIG_EXPORT const char* jaxdantzig_sources() { return DANTZIG_SOURCES; }

// The widest copy of the engine that this processor can run.
DANTZIG_EXPORT const char* jaxdantzig_widest() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return wide ? "avx512" : "avx2";
#else
  return "baseline";
#endif
}
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdantzig_call, &call<false>, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdantzig_watched_call, &call<true>, signature());
