"""What `fidelity` measures. A package of that name would hide the function."""
