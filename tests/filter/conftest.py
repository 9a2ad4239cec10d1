import pytest

from tests.support.networks import Network, new_filter, run


class Warm:
    """A network, and a filter that has had four hours of it."""

    def __init__(self):
        self.network = Network()
        self.epochs = self.network.epochs(4, every_ms=600_000)
        ionosphere = new_filter()
        self.estimates = run(self.epochs, ionosphere)
        self.state, self.end_ms = ionosphere.snapshot(), self.epochs[-1].time_ms
        self.next_epochs = self.network.epochs(2, every_ms=600_000, start_ms=self.end_ms)[1:]
        self.next_estimates = run(self.next_epochs, ionosphere)

    def go_on(self, epochs, **options):
        ionosphere = new_filter()
        ionosphere.restore(self.state)
        return run(epochs, ionosphere, **options)


@pytest.fixture(scope="session")
def warm():
    return Warm()
