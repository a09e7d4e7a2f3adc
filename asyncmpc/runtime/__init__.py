"""All concurrency: clocks, channels, the agent coroutine and the controllers that start it."""
