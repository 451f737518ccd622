"""The largest input that the engine accepts."""

MAX_CLASSES = 64  # a path's offer set fits in one 64-bit word
MAX_LEGS_PER_PATH = 8
MAX_SEATS = 5_000
MAX_FRAMES = 1_000
MAX_REQUESTS = 100_000  # expected on one leg
MAX_STEPS = 1_000_000  # periods of the discrete recursion, over all frames
MAX_RUNS = 10_000_000
MAX_NUMBER = 1e15  # any fare, weight or other input; squares and sums stay finite in float32
MAX_ENUMERATED_CLASSES = 16
MAX_EXACT_STATES = 250_000
