import pytest

from streamion.net.backoff import Backoff


def test_waits_double_up_to_the_longest_and_start_again_after_a_reset():
    backoff = Backoff(1.0, 10.0)
    assert [backoff.next_wait_s() for _ in range(6)] == pytest.approx([1, 2, 4, 8, 10, 10], rel=0.25)
    backoff.reset()
    assert backoff.next_wait_s() == pytest.approx(1, rel=0.25)


def test_a_refusal_skips_the_short_waits():
    backoff = Backoff(1.0, 256.0)
    assert [backoff.next_wait_s(at_least_s=4), backoff.next_wait_s()] == pytest.approx([4, 8], rel=0.25)


def test_clients_do_not_retry_in_step():
    assert len({Backoff(1.0, 10.0).next_wait_s() for _ in range(20)}) > 10
