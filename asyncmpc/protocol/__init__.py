"""What agents say to each other, as state machines that know no clock, thread or socket.

Messages go in. Messages, heavy jobs and at last a verdict come out. Read the files in this order.

    negotiation.py    The interface that every method has: one agent's side of one step
    certificate.py    How a step can end, and what is then proved
    dual.py           Dual decomposition with a test of the duality gap, for `apdg` and `newton`
    push_sum.py       Push-sum averaging, and a Chandy-Lamport snapshot of it
    apdg.py           The asynchronous push-sum dual gradient method, with gradient tracking
    newton.py         A damped Newton method on the dual, with flooded quadratic models
    interior/         The interior-point method, as broadcasts and reductions over spanning trees
    handover.py       The switch from `apdg` or `newton` to `interior` within a step
    assurance.py      Checks of the user's own algorithm, with `interior` standing by
    delivery.py       Reliable delivery of that algorithm's messages
    anytime.py        The cheapest safe plans of any of those, if the deadline comes first
    allowances.py     Each agent's own part of the limits, which is safe to use when it is cut off
    views.py          Who hears whom, and the groups that follow
    groups.py         Failure detection, and any method run among the agents that remain

`payload.py` has the base of all that is sent, and `trees.py` chooses the spanning trees.
"""
