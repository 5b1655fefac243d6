"""The command line: the only layer that uses Hydra, TensorBoard or the terminal."""
