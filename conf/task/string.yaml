# The heteroclinic orbit between two states, and the action along it both ways.
name: string
