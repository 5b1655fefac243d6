# The default solver, with its limits open to change.
_target_: torchmam.Newton
max_steps: 1000
max_elements: 1500
memory: 2.0  # gigabytes for dense blocks; large systems form none
