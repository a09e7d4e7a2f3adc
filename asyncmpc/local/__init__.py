"""The mathematics of one subsystem. Nothing here sends a message, or knows of clocks or threads.

At each step, a subsystem's keys become an optimal control problem, an `OCP`. Start at `ocp.py`, and
then see `local_model.py` put one together.

    The problem of one step
      ocp.py            `OCP`: dynamics, costs and bounds over one horizon. Solvers see only this.
      formulation.py    What each key of a `Subsystem` means in it
      switching.py      Inputs with levels or dwell times, as a union of boxes
      commitment.py     What the relaxation of their later stages hides, by a small MILP
      relaxation.py     What gives way when the problem is infeasible
      tolerances.py     The one test for "within a limit", and its tolerances

    The design that serves every step
      lqr.py            The LQR gain and the terminal cost
      terminal.py       The terminal set: Gilbert and Tan's maximal admissible set
      robust.py         Constraint tightening for bounded disturbances
      estimation.py     The Kalman filter, and the targets of offset-free MPC
      local_model.py    `LocalModel`, which holds that design and gives the `OCP` of any step

    What all agents hold in common
      fleet.py          `Fleet`: the configuration
      limits.py         The shared limits of one step, as an `OCP` and as constraints with prices
      prices.py         Any convex fleet as slacks that add up, for an algorithm of one's own
      step_data.py      `StepData`: one agent's own `OCP` and state, together with those limits

    Solvers
      qp/               The condensed QP and its active sets, for `apdg` and `newton`
      ipm/              One agent's subproblem in the interior-point method, for `interior`
      sqp/              Sequential quadratic programming, for a plant that is a function
      lp.py             Linear programmes, by HiGHS
"""
