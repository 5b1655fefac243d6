# dX = drift dt + sqrt(eps) sigma dW
parameters:
  beta: 10
drift:
  x: x - x^3 - beta * x * y^2
  y: -(1 + x^2) * y
sigma: 1
