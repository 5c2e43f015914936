"""The engines that allocate a budget to a JAX simulator."""
