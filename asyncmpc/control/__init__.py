"""The controllers: what runs the protocols, step after step. Start at `driver.py`.

driver.py         The life of a step: prepare, solve and conclude
controller.py     `Controller`, for a whole fleet in this process
remote.py         What `Host` and `Agent` share: a step of a fleet that spans processes
remote_nodes.py   Their nodes, which must fit the fleet configuration
host.py           `Host`, for several nodes of such a fleet
agent.py          `Agent`, for one node that knows only its own links
central.py        `CentralController`, which solves in one piece
preparation.py    From the arguments of a step to each agent's problem
node.py           One agent between steps, and the choice of its method
step.py           One agent's coroutine within a step
fallback.py       From verdicts to plans, and the shifted plan of `on_failure="stop"`
degraded.py       `on_failure="continue"`
diagnostics.py    Errors, notes and the log
memory.py         What is carried from step to step
state.py          The same as JSON data
"""
