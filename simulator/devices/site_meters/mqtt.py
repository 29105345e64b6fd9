"""A meter that publishes each value on a topic of its own, as a home automation system does."""

from simulator.devices.site_meters.base_meter import BaseMeter


class MqttMeter(BaseMeter):
    """Whoever runs it publishes its messages. Its currents have no sign."""

    prefix = "site"

    def messages(self) -> list[tuple[str, bytes]]:
        messages = []
        for number, line in enumerate(() if self.silent or self.hangs_up else self.measure(), 1):
            amps = b"unavailable" if line.amps is None else b"%.2f" % line.amps
            messages.append((f"{self.prefix}/l{number}/amps", amps))
            messages.append((f"{self.prefix}/l{number}/watts", b"%.1f" % line.watts))
        return messages
