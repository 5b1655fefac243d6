# A ring of well-stirred boxes. Births: lambda0 + lambda2 rho^2. Deaths: lambda1 rho + lambda3 rho^3.
_target_: torchmam.models.Schlogl
gamma: 12.0  # the rate of hops to each neighbour
sites: 40
lambda0: 0.8
lambda1: 2.9
lambda2: 3.1
lambda3: 1.0
