"""The one-site Schlögl model by quadrature: exact actions and crossings to test the analyses against."""

import numpy as np
import scipy.integrate
import scipy.optimize


def fixed_points(lambda0=0.8, lambda2=3.1):
    roots = np.roots([-1, lambda2, -2.9, lambda0])
    return np.sort(roots[roots.imag == 0].real)


def rise(start, end, lambda0=0.8, lambda2=3.1):
    def slope(x):
        return np.log((2.9 * x + x**3) / (lambda0 + lambda2 * x * x))

    return scipy.integrate.quad(slope, start, end, epsabs=1e-14, epsrel=1e-12)[0]


def actions(lambda0=0.8, lambda2=3.1):
    low, saddle, high = fixed_points(lambda0, lambda2)
    return rise(low, saddle, lambda0, lambda2), rise(high, saddle, lambda0, lambda2)


def critical_lambda0(lambda2=3.1):
    bistable = [x for x in np.linspace(0.3, 1, 701) if len(fixed_points(x, lambda2)) == 3]
    return scipy.optimize.brentq(
        lambda x: np.subtract(*actions(x, lambda2)), bistable[0], bistable[-1], xtol=1e-14
    )
