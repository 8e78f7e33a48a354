// What a running call shares with `support/watch.py`, which owns it and has the same layout.
#pragma once

#include <atomic>
#include <exception>

namespace dantzig {

struct Watch {
  // Written by Python. Counting atoms takes a pass, so a report is made only when it is wanted.
  std::atomic<int> must_stop{0}, wants_report{0};
  // The latest report: the size of the support, and the certificate.
  std::atomic<double> atoms{0}, error{0};

  void report(double support, double certificate) {
    atoms = support;
    error = certificate;
    wants_report = 0;
  }
};
static_assert(sizeof(Watch) == 24);

struct Interrupted : std::exception {
  const char* what() const noexcept override { return "it was interrupted"; }
};

}  // namespace dantzig
