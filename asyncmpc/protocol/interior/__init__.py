"""The method `interior`: Mehrotra's interior-point method, spread by Schur complement over a tree.

A bill is linear, so an agent's response to a price jumps, and no method that only tries prices can
converge. An interior-point method needs no such response. It solves the block-angular QP

    minimise  Σ costᵢ(xᵢ)    subject to  Aᵢ xᵢ = bᵢ,  lowerᵢ <= xᵢ <= upperᵢ,  Σ useᵢ(xᵢ) = 0.

Each agent holds one subproblem i. The shared limits and costs are one more, the fleet's own. The
last equations are the linking constraints. There is one for each *cell*, which is one shared row at
one stage, and their multipliers λ are the *prices*.

For each step the agents elect one of themselves as the *root*, by a rule that needs only the links.
The root holds the fleet's subproblem, solves for the change in price, and decides when to stop. It
broadcasts a request down a spanning tree, and the replies are reduced on their way back up. One
such round trip is a *sweep*. In this way the agents take exactly the steps of a central solver.

The root sees no other agent's model. From each of its children it gets sums and extremes over that
child's subtree: of uses, costs, residuals, step lengths and contributions to the Schur complement.
For a subtree of one, those are that agent's own. It also sees the coupling variables that it
eliminates, and for switched devices the cost and the use of each agent's choices.

- `mehrotra` has the predictor-corrector loop, its starting points and its stopping rules.
- `schur` has the decomposition of the Newton system, and the workers that answer an iteration.
- `certificates` proves plans safe and near optimal, or gives a Farkas certificate that none fit.
- `solver` has the loops around a convex solve: SQP, and the relaxation of infeasible constraints.
- `rows` takes shared rows in as they are seen to break, in a fleet that has many.
- `benders` finds moves that switched devices can make, by Benders decomposition. An agent's
  side of that is in `pricing`.
- `coupling` eliminates the variables that coupled plants have in common, as a multifrontal method.
- `agent` answers the requests that come before, between and after the iterations.
- `messages` lists the requests and replies, and `sweeps` gets them across unreliable links.

`local/ipm` has the linear algebra of one subproblem.
"""
