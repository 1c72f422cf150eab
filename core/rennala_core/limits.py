"""The bounds on what a user may ask for. docs/limits.md lists them."""

WORKERS = 100_000
LOCAL_WORKERS = 256  # processes that `rennala run` starts
ROUNDS = 10_000_000
BATCH_SIZE = 10**12
LATE = 1_000  # rounds for which local steps may still count after missing their own
SAMPLES = 1_000_000  # rows in one gradient's batch
POWER = 1e9  # gradients a second
SECONDS = 1e9  # for any time or duration in an experiment
SHORTEST_INTERVAL = 1e-3  # seconds, for anything that repeats
PIECES = 5_000_000  # of one power schedule
COST_DRAWS = 10_000_000  # for the gradients of one worker's job
PARAMETERS = 4_000_000_000
FEATURES = 100_000_000
CLASSES = 1_000
CATEGORIES = 1_000  # of one text column
COLUMNS = 100_000
FRAME_BYTES = 1 << 20  # of a tensor in one message
RESULT_BYTES = 64 << 20  # of an algorithm's result, or else
RESULT_MODELS = 16  # times the model's bytes, if that is more
WINDOW_BYTES = 128 << 20  # in flight to or from one worker
EXPERIMENT_BYTES = 16 << 20  # of an experiment file
TABLE_BYTES = 256 << 20  # of a data file that holds a table
DATA_BYTES = 2 << 30  # of a data file in LIBSVM's format
STREAM_STATE_BYTES = 32 << 10  # of a data stream's saved position
