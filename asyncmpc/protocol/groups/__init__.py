"""Keeping going: who plans together, and the allowances that keep the limits.

Start at `negotiation`. `split` deals out the limits, `allowance` is one agent's ledger, `view` says
who is in a group, and `liveness` decides when a link is dead.
"""
