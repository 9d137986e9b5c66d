"""`simulate` and `compare`: rules on simulated streams.

`_batches` cuts the runs into seeded pieces, the kernel `_streams` draws and follows the events, and
`_classic` defines the rules that are compared with ours.
"""
