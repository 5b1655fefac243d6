"""Phase diagrams: both actions as parameters vary, and where they are equal."""
