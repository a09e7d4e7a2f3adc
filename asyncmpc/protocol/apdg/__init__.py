"""The default method: asynchronous push-sum on the price. Start at `negotiation`.

`push_sum` moves the mass. `snapshot` and `tally` carry out a check. `step_control` and `curvature`
choose the automatic step size.
"""
