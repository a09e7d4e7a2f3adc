"""One subsystem's part of the interior-point method, and the LPs that run on the same form."""
