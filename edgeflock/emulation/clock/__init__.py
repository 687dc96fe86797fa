"""The emulation's clock: it lays a replayed slot on a timeline, where transfers take time.

Read from the top: `timeline` plays one policy's slot and keeps what is still under way at its end.
`timed_replay` holds the rules by which a request is served, and `copies` what is ready and fresh.
`flows` moves transfers along the paths of `links`, at the rates of `sharing`. `totals` adds up the
run.
"""
