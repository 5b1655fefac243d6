# An epidemic that dies out by chance. S + I is conserved; extinction costs ln R - 1 + 1/R.
species:
  S: 0.9
  I: 0.1
parameters:
  R: 2
reactions:
  infection: S + I -> 2 I; R
  recovery: I -> S; 1
