"""Newton's method with no Hessian formed: conjugate gradients, preconditioned in space and time."""
