"""Which of the fleet's clusters the vehicle's day is most like, and so whose prices it listens to."""

from datetime import tzinfo

from valleyfill.model.needs import Needs
from valleyfill.model.trips import Schedule
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Clusters


class ClusterChoice:
    """The vehicle's cluster, among those that the aggregator has published."""

    def __init__(self, zone: tzinfo, number: int | None) -> None:
        self._zone = zone
        self.number = number
        self.clusters: Clusters | None = None
        self._chosen_by: object = None

    def review(self, needs: Needs, schedule: Schedule, plugged: bool) -> int | None:
        """The new cluster, if it has changed."""
        if self.clusters is None:
            return None
        # The state of charge is left out: it rises all the time, and each change of cluster costs a subscription.
        basis = (self.clusters.version, schedule, plugged, [stay.end_s for stay in needs.stays[:1]])
        if basis == self._chosen_by:
            return None
        self._chosen_by = basis
        kind = "battery" if needs.fuel_price is None else "hybrid"
        nearest = cluster_matching.nearest(self.clusters, cluster_matching.day_of(needs, self._zone), kind)
        if nearest == self.number:
            return None
        self.number = nearest
        return nearest
