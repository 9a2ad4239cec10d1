from streamion.base.problems import Problem
from streamion.service.problem_log import ProblemLog


def backlog(epochs):
    return Problem("backlog", f"the filter is {epochs} epochs behind", "use fewer stations")


def test_a_problem_that_changes_and_flickers_is_logged_once_then_hourly_and_its_end_too(caplog):
    caplog.set_level("INFO", "streamion")
    log = ProblemLog()
    for now_s in range(0, 5000, 10):
        log.update([backlog(now_s)] if now_s % 20 == 0 and now_s <= 4000 else [], now_s)
    assert caplog.messages == [
        "the filter is 0 epochs behind. Use fewer stations",
        "the filter is 3600 epochs behind. Use fewer stations",
        "no longer the case: the filter is 4000 epochs behind",
    ]


def test_hundreds_of_one_kind_are_counted_and_hide_no_other(folded_log):
    late = [Problem("late", "it is late", station=f"S{n}") for n in range(300)]
    ProblemLog().update([*late, backlog(2)], 0)
    assert folded_log()[9:] == ["S9: it is late", backlog(2).sentence, "290 more like this: S299: it is late"]


def test_another_cause_of_the_same_problem_is_logged_too_and_once(caplog):
    log = ProblemLog()
    for now_s, text in enumerate(["refused", "wrong password", "refused", "wrong password"]):
        log.update([Problem("broker", text)], now_s)
    assert caplog.messages == ["refused", "wrong password"]
