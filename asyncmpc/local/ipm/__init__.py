"""One subproblem's side of the interior-point method. `protocol/interior` has the fleet's side.

- `subproblem` defines the standard form, a sparse QP, that all other files here work on.
- `building` puts an `OCP` into that form, with the variable scales that `scaling` estimates.
- `iterate` holds the primal-dual iterate, and works out the subproblem's share of each Newton step.
  It can also iterate by itself at a fixed price, which the reduced costs of a Benders cut need.
- `response` answers a price, a penalty or a least slack in that way, for an algorithm of one's own.
- `kkt` factors the subproblem's KKT matrix, and forms its contribution to the Schur complement.
- `compiled` is that iterate again, on the numba `kernels`, for `Settings(compiled=True)`.
- `lagrangian` gives residuals, and a lower bound on the cost that holds for any multipliers.
- `diagnosis` solves LPs in the same form: for Farkas certificates, and to say why no plan exists.
"""
