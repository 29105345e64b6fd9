"""The process that hands notices to apprise. It prints "sent" for each, or what went wrong, and never a URL."""

import json
import sys

import apprise


def main() -> None:
    order = json.load(sys.stdin)
    services = []
    for number, url in enumerate(order["urls"], 1):
        services.append(apprise.Apprise())
        if not services[-1].add(url):
            print(f"apprise does not know URL {number} of [notify]. See its list of services for the form.", flush=True)
    for text, good_news in order["texts"]:
        kind = apprise.NotifyType.SUCCESS if good_news else apprise.NotifyType.WARNING
        arrived = [bool(s.notify(text, order["title"], kind, apprise.NotifyFormat.TEXT)) for s in services if len(s)]
        if not all(arrived):
            print("a service refused a notice, or is out of reach. Check [notify] and the network.", flush=True)
        # One service is enough to count as sent, since another try would repeat it on those that work.
        if not any(arrived):
            return
        print("sent", flush=True)


if __name__ == "__main__":
    main()
