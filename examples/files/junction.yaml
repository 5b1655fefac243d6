# A Josephson junction, which either rests or runs. Noise acts on the voltage alone.
drift:
  phase: v
  v: current - damping*v - sin(phase)
sigma:
  v: 1
parameters:
  current: 0.7
  damping: 0.5
angles: [phase]
