"""Compiled loops need no place to be cached."""

from torchmam._numerics.compiled import compiled


def test_a_function_with_nowhere_to_be_cached_still_runs():
    names = {}
    exec(compile("def double(x): return 2 * x", "no such file", "exec"), names)
    assert compiled(names["double"])(21) == 42
