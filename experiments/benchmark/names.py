"""Names of solvers that both the measurements and the report use."""

OURS = "jaxdantzig"
GENERATION = "HiGHS with generation"
