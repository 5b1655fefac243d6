# Runs from `start` at a finite size: Gillespie for networks, Euler-Maruyama for diffusions.
name: simulate
size: 100    # Omega or 1 / eps; inf gives the noiseless flow
time: 20.0   # how long each run lasts
runs: 4
samples: 201
step: null   # of Euler-Maruyama
seed: 0
