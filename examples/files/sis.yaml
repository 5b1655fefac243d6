# An epidemic that dies out by chance. S + I is conserved; extinction costs ln R - 1 + 1/R.
species:
  I: 0.1
  S: 0.9
parameters:
  R: 2
reactions:
  infection: S + I -> 2 I; R
  recovery: I -> S; 1
