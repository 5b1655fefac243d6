"""Problems with known answers, and independent judges, for the tests, the validation and the experiments."""
