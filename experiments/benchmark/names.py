"""Names of solvers that both the measurements and the report use."""

OURS = "jaxdantzig"
GENERATION = "HiGHS with generation"
LASSO = "celer's lasso"
LOOSE = "ours with `tol=0.02`"
BY_COLUMN = "HiGHS, column by column"
LASSO_SCRIPT = "celer and a refit"
