"""Many runs at once: sweeps over a grid, here or on a cluster, and the paper's experiments."""
