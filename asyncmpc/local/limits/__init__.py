"""The shared limits of one step, which every agent derives alike from the fleet configuration."""
