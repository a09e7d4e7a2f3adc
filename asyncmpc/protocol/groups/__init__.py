"""Keeping going: who plans together, and the allowances that keep the limits."""
