"""The constants of `flock-cache`'s rule, each with its reason. `plain.py` shows them in use.

One set serves every trace. Most are priors or memories, which the evidence soon outweighs.
"""

# Pooled rates

TIME_SCALES = 6
SCALE_STEP = 4.0
"""Each half-life over the one before. Six of them span half a slot to about 500 slots."""
SHORTEST_HALF_LIFE = 0.5
"""In slots. Counts arrive once a slot, so a shorter one would add nothing."""
HALF_LIVES_A_CATALOGUE = 64
"""The shortest half-life is at least the known items over this, for slots that are very short."""
SLOT_MEMORY = 64
"""The slots over which a slot's usual number of requests is averaged: more than a day of hours."""
MOST_HALVINGS = 20
"""Of a count in one slot. A millionth is as good as nothing, and keeps the numbers finite."""
LEVEL_STEPS = (1.2, 1.7, 2.4, 3.5, 5.5, 9.0, 18.0, 50.0)
"""Counts are classed in steps that start fine, since one request differs most from two."""
LEVELS = len(LEVEL_STEPS) + 2
"""Level 0 is for no request at all."""
LATELY_SCALE = 2
LATELY_STEPS = (0.25, 0.6, 0.88)
"""An item's count at `LATELY_SCALE`, over its longest one: old, fading, recent or brand new."""
RECENCIES = len(LATELY_STEPS) + 1
CLASSES = LEVELS * RECENCIES
SEEN_ONCE = 2 * RECENCIES - 1
"""The class of an item that was just asked for, for the first time."""
FIRST_RATE = 1 / 1024
"""The rate of such an item before any report. Only its ratio to the other priors matters."""
WEIGHT_PRIOR = 0.1
"""The requests' worth of evidence that a class weighs all time scales alike. Almost none."""
WEIGHT_MEMORY = 100
"""In shortest half-lives. How items age changes far more slowly than which are popular."""
EARLY_SLOTS = 3
"""Slot n keeps n / (n + this) of the evidence, since the first was shared out by mere priors."""

SHIFT_REQUESTS = 128
"""The fewest pooled requests from which a change of the popular items is judged."""
SHIFT_MEMORY = 8
"""How many such judgements make up the usual."""
SHIFT_FALL = 0.5
"""A fall to this share of the usual is a change. Day and night differ by less."""
LEAST_KEPT = 2.0**-10
"""Of the counts from before a change, so that the old ranking is there if it comes back."""

# The sites of a group

SILENT_SLOTS = 2
"""A site unheard for this long is taken to hold nothing. One silence may be a lost message."""
SHARE_KEPT = 0.5
"""What a slot's requests weigh beside the next one's, in a site's share. Traffic moves hourly."""
SHARE_REQUESTS = 16
"""A share is taken over at least about this many requests a site, however short the slots."""
IDLE_REQUESTS = 0.01
"""Counted for every site and slot, so that no share falls to 0."""
BUSY_KEPT = 0.9
"""What a slot weighs beside the site's next busy one, in its share while it is busy."""
BURST_WEIGHT = 0.5
"""Repeats count by this part of a site's share while it is busy, if that is above its usual share.
The whole would overrate them at a site whose busy slots are a crawler's."""
LEAST_SHARE = 0.01
"""A nearly idle site measures its own time as if it had this share, or it would forget at once."""

# A site's own rates

OWN_HALF_LIFE = 32
"""Of a site's own counts, in shortest half-lives. They are thin, so they need a long memory."""
OWN_MEMORY = 200
"""Of the evidence for the multipliers and the repeats, in shortest half-lives."""
BANDS = 14
BANDS_BELOW_ONE = 8
"""Pooled rates are classed by powers of two, from 2⁻⁸ to 2⁴ requests in a half-life."""
AGES = 32
"""Ages are classed by powers of two, up to a thousand million requests."""
TYPICAL_AGE = 0.7
"""Within a class of ages, as a share of its end: about the geometric middle."""
MULTIPLIER_PRIOR, MULTIPLIER_EVIDENCE = 0.8, 4.0
"""Until four requests say otherwise, the pooled rate explains most of a site's requests."""
REPEAT_PRIOR, REPEAT_PLATEAU, REPEAT_EVIDENCE = 0.01, 8, 0.3
"""Repeats are first taken to be 0.01 × level / (age + 8), so an untaught site acts like LRU.
That counts for less than one request."""
LEAST_STAY = 0.25
"""An item is valued over at least this many requests for each held item: evictions take time to
make good, so a chance that lasts only a moment does not pay for them."""
REFIT_GROWTH = 0.125
REFIT_ROWS_A_REQUEST = 8
"""A fit passes over the table. It is due when the site's requests have grown by an eighth, or
have paid for the pass at eight rows each."""
REFIT_REQUESTS = 64
"""Within a slot a fit also waits for this many requests, since all items are then valued anew."""
LARGE_TABLE, LARGE_CACHE = 1 << 17, 1 << 16
"""Past these rows no fit is made within a slot, and past these held items no doubt is raised. A
live site's users would wait for the pass over them."""
RECENT_REQUESTS = 4096
"""Up to this age an item is valued anew whenever its age doubles. Later, it changes little."""

# The guards

SURPRISE = 1000.0
"""A run of unknown items that has less than one chance in this many means that demand changed."""
STALE_WORTH = 0.01
"""What is then left of the worth of an item that has not been asked for in this slot."""
NOVELTY_KEPT = 0.9
"""What a slot weighs beside the next, in the usual share of unknown items."""
NOVELTY_PRIOR = 0.1
"""Each slot adds this many unknown and known items, so that the share is never 0 or 1."""
FILLS_A_HIT = 2.0
"""A byte that hits makes up for this many that were filled, when a scan is judged."""
SCAN_MARGIN = 3.0
"""In a scan a newcomer must be worth this many times its victims. A scan's items differ by a
request or two, and swapping them would drop each before its next use."""

# Fetching ahead

FETCH_MARGIN = 1.1
"""An item that is fetched ahead must be worth this many times its victims, or noise would churn."""
TURN_SHARE = 0.2
"""The share of a group that has the turn at an item in a slot. More would crowd each other out."""
COPY_CHARGE = 2.0
"""Fetching one more copy is charged this many times, since the others whose turn it is may do so
too, and each counts on serving the same peers."""
THRESHOLD_DEPTH = 0.1
"""A site's threshold is the worth of a byte this far up its cache. The very last is too noisy."""
FLOOR_DEPTH = 0.02
"""Likewise for the least worth that is fetched ahead, so that small gaps draw no transfers."""

# Sizes and time

LEAST_SIZE = 1e-9
"""An empty item counts as this large, since worth is by the byte."""
FOREVER = 2.0**40
"""The lifetime, in seconds, of an item that never expires. Messages carry only finite numbers."""
EXPIRED_WORTH = 1e-9
"""What is left of an expired copy's worth. Its next request fetches it anew, held or not."""
TRANSFERS_KEPT = 0.5
"""What a slot's transfers weigh beside the next one's, in a site's measure of its links."""
MOST_LINKS = 8
"""Peers further away are measured together. Few of a site's misses go so far."""
BACKGROUND_SHARE = 0.1
"""A site fetches ahead no more than would arrive in this share of a slot, at its slower pace.
Where response time has a price, its reports get as much."""
QUEUED_WAIT = 0.5
"""A request that joins a fetch under way waits for this share of it, on average."""
