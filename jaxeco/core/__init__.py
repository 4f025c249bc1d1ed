"""Model types, parameter domains, errors and the JAX set-up."""
