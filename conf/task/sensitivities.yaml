# The transitions, and the derivative of each action with respect to every parameter.
name: sensitivities
