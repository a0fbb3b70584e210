"""Planning methods: each chains formulations, assets and solvers."""
