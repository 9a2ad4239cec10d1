from streamion.gnss.observations import Observations, ObservedEpoch, StationInfo
from streamion.streams.intake import Arrival, ArrivalQueue


def test_a_full_queue_counts_what_it_drops_and_keeps_the_newest_description():
    queue = ArrivalQueue(limit=3)
    for time_ms in range(100):
        queue.add(Arrival("A", ObservedEpoch(time_ms, Observations.empty()), None))
        queue.add(Arrival("A", StationInfo(time_ms), None))
    assert [each.event.time_ms for each in queue.take()] == [0, 0, 1, 99]
    assert (queue.dropped, queue.take()) == (196, [])
