"""What runs a call: the host's driver, compiled programs, devices, and JAX's private names."""
