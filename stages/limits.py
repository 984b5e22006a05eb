"""Sizes past which a request is refused before any memory is taken. They lie above real use."""

MAX_SAMPLES = 2**36  # in one echo: 512 GiB of complex64
MAX_AXIS = 2**24  # pulses, or samples in one pulse
MAX_PIXELS = 2**30
MAX_SCATTERERS = 10**7
MAX_TRIALS = 10**7  # over all cells and methods of one sweep
