"""From a given path to the nearest minimum of the action, with its error."""
