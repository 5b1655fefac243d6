# @package solver
# Applied by `solver=paper +model=ginzburg_landau`.
alpha: 0.33
step: 0.001
