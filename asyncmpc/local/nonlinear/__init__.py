"""A plant that is a Python function, and its linear model along a plan.

- `calling` is the only place that calls the user's code, and distrusts all that it returns.
- `integration` makes one step of the plant, and the slopes of that step.
- `dynamics` lets the plant stand in a subsystem's `Terms`.
- `linearising` makes the linear model that a solver works on, pass after pass.
- `first_guess` says where the first step begins, and `true_runs` where else a plan might go.
- `damping` keeps the passes from swinging. `probing` finds the curvature for it, and `worth` says
  how much each state matters.

All of it may take long, and so runs in a thread.
"""
