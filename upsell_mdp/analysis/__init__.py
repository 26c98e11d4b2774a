"""What is done with a policy: simulating, checking and comparing it, and sweeps."""
