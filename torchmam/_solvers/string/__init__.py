"""The string method: the heteroclinic orbit between two states, and the action along it."""
