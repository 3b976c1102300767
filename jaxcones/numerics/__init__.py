"""Array-only kernels that know no sets. Each acts on one item; `vmap` adds the batch."""
