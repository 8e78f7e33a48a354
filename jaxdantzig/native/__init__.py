"""The native engine: C++ for the small, sequential, branching work on a CPU."""
