"""`solve` and `path`: check the inputs, run a method, judge, attach derivatives, report."""
