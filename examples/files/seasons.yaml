# A double well that is tilted back and forth. t is the time.
drift:
  x: x - x^3 + a*sin(omega*t)
parameters:
  a: 0.2
  omega: 1
period: 2*pi/omega
