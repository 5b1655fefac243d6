"""Results to files and back. Every write is atomic, and every file names its format."""
