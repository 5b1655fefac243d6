# A model of your own, from a Python file. The file is run.
_target_: torchmam._app.models.from_python
file: ???
name: model     # the model in that file, or a function or class that makes it
parameters: {}  # model.parameters.NAME=VALUE
