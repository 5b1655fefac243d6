# A diffusion whose drift and noise a YAML file gives as formulas.
_target_: torchmam.Diffusion.from_file
file: ???
parameters: {}  # model.parameters.NAME=VALUE
