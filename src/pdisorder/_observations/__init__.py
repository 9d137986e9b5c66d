"""What a stream shows besides its two rates.

`_exposure` is the public step function that multiplies both rates, and the kernel `_steps` its
values and integral. `_marks` holds the two laws of what each event carries, and the kernel
`_labels` looks up labelled marks. `_jumps` is what the solver needs to know of an event.
"""
