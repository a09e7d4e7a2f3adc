"""One agent's side of sequential quadratic programming (SQP), for a plant that is a function.

- `iteration` is the method. Start there.
- `curvature` adds to the Hessian what the Gauss-Newton approximation leaves out.
- `invariance` finds the state bounds that the plant keeps by itself, and that a QP can do without.
- `chords` says what a plant does between the values that a switched input can take.
- `plant` calls and integrates the user's function.

All of it may take long, and so runs in a thread.
"""
