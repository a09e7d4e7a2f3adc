"""An agent's exact response to a price, for `apdg` and `newton`.

These methods ask each agent the same question thousands of times: at this price on the shared
constraints, which plan minimises your cost plus what you pay? This folder changes variables until
the answer is the nearest point of a fixed polytope, and then finds that point quickly.

    minimise  cost(plan) + priceᵀuse(plan)    within the dynamics and the bounds
        │   condensed.py writes the plan as `centre + effect z`, so that the cost is ½‖z‖²
        ▼
    minimise  ½‖z‖² + priceᵀuse(z)            subject to inequalities and equalities on z
        │   constraints.py solves the equalities away, with `z = origin + basis v`
        ▼
    minimise  ½‖v‖² + priceᵀH v               subject to G v <= h

The last is the projection of the point `−Hᵀprice` onto the polytope `G v <= h`. A new price moves
that point and nothing else. So the inequalities that were active last time are usually active
again, and then the answer takes a few small products and no solver.

    file              holds                                                   made
    condensed.py      `Condensed`: the change from a plan to z                per set of matrices
    constraints.py    `OwnConstraints`: the bounds as inequalities            per set of bounds
    response.py       `Responder`: what the other packages use. Start here.   per step
    projection.py     `Projector`: the projection, and the last active set    per step
    backends.py       cvxopt and daqp, which propose a new active set         per step

Three more files serve special cases. `pins.py` is for a shared limit that leaves no room,
`mending.py` takes the round-off out of a final plan, and `penalty.py` adds a quadratic penalty to
the price.

Words used throughout:

- A *bounded value* is one entry of one `Bound` at one stage, such as the second input at stage 3.
- An *inequality* is one finite side of a bounded value, and so one line of `G v <= h`.
- A *point* is a vector v. The *ideal* point is the one that is projected, which the agent would
  choose if it had no bounds.
- The *active set* is a set of independent inequalities that hold with equality at the answer, and
  that determine it. Its *face* is the set of all points at which they hold with equality.
"""
