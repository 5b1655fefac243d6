"""A deadline that a test trips, so that nothing depends on the speed of the machine."""

from types import SimpleNamespace

from torchmam import _deadline


class Clock:
    """It stands still until `run_out`, and then jumps past every limit that has been set."""

    def __init__(self, monkeypatch):
        self.now, self._monkeypatch = 0.0, monkeypatch
        monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=lambda: self.now))

    def run_out(self, *_):
        self.now += 1e6

    def run_out_at(self, owner, name, call=1):
        """As that call of a function begins, once."""
        function, calls = getattr(owner, name), []

        def counted(*arguments, **options):
            calls.append(None)
            if len(calls) == call:
                self.run_out()
            return function(*arguments, **options)

        self._monkeypatch.setattr(owner, name, counted)
