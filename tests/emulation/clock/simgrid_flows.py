"""Run by Debian's Python: reads links and flows as JSON, and prints when SimGrid ends each flow."""

import json
import sys

from simgrid import Actor, Comm, Engine, LinkInRoute, NetZone, this_actor

given = json.load(sys.stdin)
engine = Engine(["", "--cfg=network/model:CM02", "--cfg=network/crosstraffic:0"])
zone, ends = NetZone.create_full_zone("all"), {}
links = [zone.create_link(f"l{n}", rate).seal() for n, rate in enumerate(given["bandwidths"])]


def send(number, sender, receiver, flow):
    this_actor.sleep_until(flow["start"])
    Comm.sendto(sender, receiver, flow["size"])
    ends[number] = Engine.clock


pairs = []
for number, flow in enumerate(given["flows"]):
    pairs.append([zone.create_host(f"{end}{number}", 1e9).seal() for end in "ab"])
    path = [LinkInRoute(links[link]) for link in flow["links"]]
    zone.add_route(*(host.netpoint for host in pairs[-1]), None, None, path, False)
zone.seal()
for number, flow in enumerate(given["flows"]):
    Actor.create(f"f{number}", pairs[number][0], send, number, *pairs[number], flow)
engine.run()
print(json.dumps([ends[number] for number in sorted(ends)]))
