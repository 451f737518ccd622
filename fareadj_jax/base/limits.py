"""The largest input that the engine accepts."""

MAX_CLASSES = 64  # a path's offer set fits in one 64-bit word
MAX_LEGS_PER_PATH = 32
TOO_MANY_LEGS = (
    "Join legs that carry just the same paths into one, with the fewest seats left of any of them. If there "
    "are none, the network cannot be solved"
)
MAX_SEATS = 5_000
MAX_BOOKINGS = 8_000  # held on one leg, which overbooking takes beyond its seats
MAX_FRAMES = 1_000
MAX_DAYS_PRIOR = 3_653  # of a row of history, which is ten years
MAX_REQUESTS = 100_000  # expected on one leg
MAX_STEPS = 1_000_000  # periods of the discrete recursion, over all frames
MAX_RUNS = 10_000_000
MAX_DEMAND_CV = 3
MAX_NUMBER = 1e15  # any fare, weight or other input; squares and sums stay finite in float32
MAX_ENUMERATED_CLASSES = 16
MAX_EXACT_STATES = 250_000
MAX_TABULATED = 1 << 28  # paths, frames, offer sets and classes of a DemandModel, multiplied
MAX_SEGMENTS = 100_000  # of the logit model of one path in one frame
MAX_OFFER_SETS = 1 << 20  # listed for one path in one frame
MAX_SEGMENT_SETS = 1 << 30  # segments times offer sets: the search holds two numbers for each pair
MAX_SET_MEMBERS = 200_000_000  # classes named in the open column of offers, over all rows and frames
