# One diagram from the jobs of a multirun. It needs no model.
name: merge
runs: null  # the directory of a multirun, or a list of runs and multiruns
