"""The validation notices what it is for, passes over what it is not for, and keeps the manual's tables."""

import dataclasses
import math
import os
import warnings

import pytest

import torchmam
from torchmam._errors import TorchmamWarning
from validation import manual, record, selection
from validation.cases import CASES
from validation.compare import differences
from validation.measure import Skipped, measured
from validation.outcome import Outcome, Quantity
from validation.pool import ROOT, Pool
from validation.report import Report
from validation.worker import forked

RECORDED = record.read()


def solved(value=2.0, steps=20, **terms):
    return Outcome(
        "converged", steps=steps, seconds=1.0, quantities={"action": Quantity(value, 1e-5, **terms)}
    )


def kinds(now, before):
    return {difference.kind: difference.fails for difference in differences(now, before)}


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (solved(), {}),
        (dataclasses.replace(solved(), seconds=1e3), {}),
        (solved(2.00001), {"drift": False}),
        (solved(2.00003), {"value": True}),
        (solved(1.99997), {"value": True}),
        (solved(math.nan), {"value": True}),
        (solved(math.inf), {"value": True}),
        (Outcome("converged", steps=20), {"value": True}),
        (solved(steps=35), {"steps": False}),
        (solved(steps=200), {"steps": True}),
        (dataclasses.replace(solved(), warned=True), {"verdict": True}),
        (Outcome("failed"), {"verdict": True}),
        (Outcome("impossible"), {"verdict": True}),
        (Outcome("unfinished"), {"unfinished": False}),
        (Outcome("skipped"), {}),
        (solved(reference=2.001), {"reference": True}),
        (solved(reference=2.001, margin=1e-3), {}),
        (solved(reference=2.1, bound=True), {}),
        (solved(reference=1.9, bound=True), {"reference": True}),
    ],
)
def test_what_counts_as_a_difference(now, expected):
    assert kinds(now, solved()) == expected


def test_a_recorded_miss_is_known_and_an_unrecorded_problem_is_not():
    assert kinds(solved(reference=3.0), solved(reference=3.0)) == {}
    assert kinds(solved(), None) == {"unrecorded": True}


def test_a_looser_tolerance_does_not_excuse_a_move():
    now = Outcome("converged", steps=20, quantities={"action": Quantity(2.001, 1e-2)})
    assert kinds(now, solved()) == {"value": True}


@pytest.mark.parametrize(
    ("strict", "failures"), [(False, {"a/value"}), (True, {"a/value", "a/steps", "a/late"})]
)
def test_the_report_names_the_failures_and_the_ratio_of_costs(capsys, strict, failures):
    report = Report(strict=strict, verbose=False)
    report.add("a/value", solved(3.0), solved())
    report.add("a/steps", solved(steps=21), solved())
    report.add("a/late", Outcome("unfinished", seconds=4.0), solved())
    report.add("b/absent", Outcome("skipped", note="no corpus"), solved())
    report.close("the record")
    printed = " ".join(capsys.readouterr().out.split())
    assert report.failures == failures
    assert all(
        words in printed for words in ("total 3 6.0 3.0 2.00", "Skipped 1: no corpus", "NOT CHECKED: 1")
    )


@pytest.mark.parametrize(
    ("error", "verdict"),
    [
        (torchmam.ConvergenceError("no"), "failed"),
        (torchmam.StatesError("no"), "refused"),
        (ValueError("no"), "crashed"),
        (Skipped("no"), "skipped"),
    ],
)
def test_an_error_becomes_a_verdict(error, verdict):
    def case():
        warnings.warn("careful", TorchmamWarning, stacklevel=1)
        raise error

    outcome = measured(case)
    assert (outcome.verdict, outcome.warned) == (verdict, True)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("run", "verdict"), [(lambda: sum(range(10**12)), "unfinished"), (lambda: os._exit(3), "crashed")]
)
def test_a_problem_that_hangs_or_dies_takes_nothing_with_it(run, verdict):
    assert record.decode(forked("a", run, 0.2))[1].verdict == verdict


def test_the_record_keeps_an_outcome_and_the_order_of_numbers(tmp_path):
    outcomes = {"a/10": solved(reference=2.5, bound=True, estimate=1e-6), "a/9": Outcome("refused", True)}
    record.write(outcomes, tmp_path / "record.jsonl")
    assert list(record.read(tmp_path / "record.jsonl").items()) == list(outcomes.items())[::-1]


def test_patterns_take_whole_parts_of_names_and_the_longest_start_first():
    names = ["a/wells/1", "a/wells-hidden/1", "ab/c"]
    assert selection.matching(names, ["a"]) == names[:2]
    assert selection.matching(names, ["a/wells", "*/c"]) == names[::2]
    assert list(selection.limits(names, {"ab/c": solved()})) == ["ab/c", *names[:2]]


def test_every_problem_is_recorded_and_the_smoke_set_has_every_group():
    assert set(RECORDED) == set(CASES) >= set(selection.SMOKE)
    assert {name.split("/")[0] for name in selection.SMOKE} == {name.split("/")[0] for name in CASES}


def test_the_manual_has_the_tables_of_the_record():
    """`python -m validation.manual` writes them."""
    pages = {path.name: path.read_text(encoding="utf-8") for path in manual.DOCS.glob("*.md")}
    assert [name for name, page in pages.items() if manual.filled(page, RECORDED) != page] == []
    worse = RECORDED | {"cycles/hopf": solved()}
    assert manual.filled(pages["performance.md"], worse) != pages["performance.md"]


@pytest.mark.slow
def test_another_checkout_is_solved_with_its_own_package(tmp_path):
    (tmp_path / "torchmam").mkdir()
    source = (ROOT / "torchmam/__init__.py").read_text(encoding="utf-8")
    (tmp_path / "torchmam/__init__.py").write_text(
        f"__path__ = [{str(ROOT / 'torchmam')!r}]\n{source}\nminimize_action = None\n", encoding="utf-8"
    )
    with Pool([ROOT, tmp_path], 1) as pool:
        ((name, (ours, theirs)),) = pool.run({"forcing/ramp": 60})
    assert not any(difference.fails for difference in differences(ours, RECORDED[name]))
    assert theirs.verdict == "crashed"
    assert "not callable" in theirs.note
