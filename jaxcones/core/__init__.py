"""What every set shares: the interface, the pytree, the result and input handling."""
