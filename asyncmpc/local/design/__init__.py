"""What is worked out once, before any step.

- `riccati` and `regulator` give each subsystem its terminal cost and its feedback law.
- `spread` says how far disturbances can carry a plant under that law, and `tube` leaves room.
- `fleet` is the configuration that all agents share, which sums up some of this.
- `invariant` and `terminal` find the terminal set.
- `kalman` is the filter of a subsystem that has an estimator.
"""
