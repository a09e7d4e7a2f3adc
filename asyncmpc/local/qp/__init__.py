"""An agent's exact response to a price, for `apdg` and `newton`."""
