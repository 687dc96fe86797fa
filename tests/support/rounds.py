"""Plays a decentralized policy round by round, so that a test can watch and disturb each one."""

from collections import defaultdict
from copy import deepcopy

import numpy as np

from edgeflock.agents.cache import Cache
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import Site, Wait
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.message import Bounds, decode, encode


class InMemorySites:
    """`delay(round, sender, receiver, message)` gives how late a message is: None loses it."""

    def __init__(self, world, policy, delay=lambda *_: 0):
        self.world, self.delay, self.slot = world, delay, 0
        self.policies = [deepcopy(policy) for _ in range(world.sites)]
        self.caches = [
            Cache(name, room, world.items.size)
            for name, room in zip(world.network.names, world.network.capacity, strict=True)
        ]
        self.sent = []

    @property
    def held(self):
        return Placement.from_sites({site: c.items for site, c in enumerate(self.caches)})

    def play(self, demand, down=()):
        """Plays a slot to its end. Returns the placement after each round."""
        world, homes = self.world, self.world.homes()[demand.zone]
        bounds = Bounds(world.sites, world.zones, len(world.items))
        sites = {
            n: Site(
                Neighbourhood(world, n),
                cache,
                self.slot,
                demand.where(homes == n),
                Outcome(),
                True,
                0,
            )
            for n, cache in enumerate(self.caches)
            if n not in down
        }
        exchanges = {n: self.policies[n].decide(site) for n, site in sites.items()}
        post, awake, placements = defaultdict(lambda: defaultdict(list)), set(sites), []
        self.sent = []
        while awake or post:
            now = len(placements)
            assert now < 256, "the exchange does not end"
            inbox = post.pop(now, {})
            for n in sorted((awake | set(inbox)) & set(exchanges)):
                sites[n].round = now
                envelopes = sorted(inbox.get(n, []), key=lambda letter: letter.sender)
                awake.discard(n)
                try:
                    if exchanges[n].send(envelopes if now else None) is not Wait.MESSAGE:
                        awake.add(n)
                except StopIteration:
                    del exchanges[n]
                for receivers, message in sites[n].outbox:
                    letter = Envelope(n, decode(encode(message), bounds))
                    for receiver in np.asarray(receivers).tolist():
                        self.sent.append((now, n, receiver, letter.message))
                        if (late := self.delay(*self.sent[-1])) is not None:
                            post[now + 1 + late][receiver].append(letter)
                sites[n].outbox.clear()
            placements.append(self.held)
        self.slot += 1
        return placements
