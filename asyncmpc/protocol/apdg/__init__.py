"""The default method: asynchronous push-sum on the price."""
