"""How kernels are typed, compiled, cached and shared among threads."""
