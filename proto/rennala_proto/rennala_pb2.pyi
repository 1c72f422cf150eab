from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class FromWorker(_message.Message):
    __slots__ = ("hello", "probe", "announce", "cancelled", "applied", "received", "fault", "remark", "ack")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCE_FIELD_NUMBER: _ClassVar[int]
    CANCELLED_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    REMARK_FIELD_NUMBER: _ClassVar[int]
    ACK_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    probe: Probe
    announce: Announce
    cancelled: Cancelled
    applied: Applied
    received: Received
    fault: FaultReport
    remark: Remark
    ack: Ack
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., announce: _Optional[_Union[Announce, _Mapping]] = ..., cancelled: _Optional[_Union[Cancelled, _Mapping]] = ..., applied: _Optional[_Union[Applied, _Mapping]] = ..., received: _Optional[_Union[Received, _Mapping]] = ..., fault: _Optional[_Union[FaultReport, _Mapping]] = ..., remark: _Optional[_Union[Remark, _Mapping]] = ..., ack: _Optional[_Union[Ack, _Mapping]] = ...) -> None: ...

class ToWorker(_message.Message):
    __slots__ = ("welcome", "wait", "echo", "schedule", "upload", "cancel", "finish", "ack", "strike")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    ECHO_FIELD_NUMBER: _ClassVar[int]
    SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    ACK_FIELD_NUMBER: _ClassVar[int]
    STRIKE_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    wait: Wait
    echo: Echo
    schedule: Schedule
    upload: Upload
    cancel: CancelJob
    finish: Finish
    ack: Ack
    strike: Strike
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., wait: _Optional[_Union[Wait, _Mapping]] = ..., echo: _Optional[_Union[Echo, _Mapping]] = ..., schedule: _Optional[_Union[Schedule, _Mapping]] = ..., upload: _Optional[_Union[Upload, _Mapping]] = ..., cancel: _Optional[_Union[CancelJob, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., ack: _Optional[_Union[Ack, _Mapping]] = ..., strike: _Optional[_Union[Strike, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("protocol", "version", "identity", "role", "rank", "insist", "private", "run")
    class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        WORKER: _ClassVar[Hello.Role]
        SUPERVISOR: _ClassVar[Hello.Role]
        SUPERVISED: _ClassVar[Hello.Role]
    WORKER: Hello.Role
    SUPERVISOR: Hello.Role
    SUPERVISED: Hello.Role
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    INSIST_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    version: str
    identity: str
    role: Hello.Role
    rank: int
    insist: bool
    private: bool
    run: str
    def __init__(self, protocol: _Optional[int] = ..., version: _Optional[str] = ..., identity: _Optional[str] = ..., role: _Optional[_Union[Hello.Role, str]] = ..., rank: _Optional[int] = ..., insist: bool = ..., private: bool = ..., run: _Optional[str] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("run", "rank", "session", "recipe", "emulation", "time", "patience", "opening", "sharing_port", "point_bytes", "colocated_port", "start", "exchange", "cost")
    RUN_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    RECIPE_FIELD_NUMBER: _ClassVar[int]
    EMULATION_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_FIELD_NUMBER: _ClassVar[int]
    OPENING_FIELD_NUMBER: _ClassVar[int]
    SHARING_PORT_FIELD_NUMBER: _ClassVar[int]
    POINT_BYTES_FIELD_NUMBER: _ClassVar[int]
    COLOCATED_PORT_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    EXCHANGE_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    run: str
    rank: int
    session: str
    recipe: str
    emulation: str
    time: float
    patience: float
    opening: str
    sharing_port: int
    point_bytes: int
    colocated_port: int
    start: bytes
    exchange: str
    cost: str
    def __init__(self, run: _Optional[str] = ..., rank: _Optional[int] = ..., session: _Optional[str] = ..., recipe: _Optional[str] = ..., emulation: _Optional[str] = ..., time: _Optional[float] = ..., patience: _Optional[float] = ..., opening: _Optional[str] = ..., sharing_port: _Optional[int] = ..., point_bytes: _Optional[int] = ..., colocated_port: _Optional[int] = ..., start: _Optional[bytes] = ..., exchange: _Optional[str] = ..., cost: _Optional[str] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Probe(_message.Message):
    __slots__ = ("sent", "effort", "round_trip", "echoes", "bytes_sent", "bytes_received", "faults")
    SENT_FIELD_NUMBER: _ClassVar[int]
    EFFORT_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIP_FIELD_NUMBER: _ClassVar[int]
    ECHOES_FIELD_NUMBER: _ClassVar[int]
    BYTES_SENT_FIELD_NUMBER: _ClassVar[int]
    BYTES_RECEIVED_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    sent: float
    effort: Effort
    round_trip: float
    echoes: int
    bytes_sent: int
    bytes_received: int
    faults: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, sent: _Optional[float] = ..., effort: _Optional[_Union[Effort, _Mapping]] = ..., round_trip: _Optional[float] = ..., echoes: _Optional[int] = ..., bytes_sent: _Optional[int] = ..., bytes_received: _Optional[int] = ..., faults: _Optional[_Iterable[str]] = ...) -> None: ...

class Echo(_message.Message):
    __slots__ = ("sent", "now", "epoch", "pace")
    SENT_FIELD_NUMBER: _ClassVar[int]
    NOW_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    PACE_FIELD_NUMBER: _ClassVar[int]
    sent: float
    now: float
    epoch: float
    pace: float
    def __init__(self, sent: _Optional[float] = ..., now: _Optional[float] = ..., epoch: _Optional[float] = ..., pace: _Optional[float] = ...) -> None: ...

class Effort(_message.Message):
    __slots__ = ("computed", "busy", "overdue", "dropped", "received", "receiving", "finished", "working")
    COMPUTED_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    OVERDUE_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    RECEIVING_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    WORKING_FIELD_NUMBER: _ClassVar[int]
    computed: int
    busy: float
    overdue: int
    dropped: int
    received: int
    receiving: float
    finished: int
    working: float
    def __init__(self, computed: _Optional[int] = ..., busy: _Optional[float] = ..., overdue: _Optional[int] = ..., dropped: _Optional[int] = ..., received: _Optional[int] = ..., receiving: _Optional[float] = ..., finished: _Optional[int] = ..., working: _Optional[float] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("start", "level", "slope", "amplitude", "frequency", "phase")
    START_FIELD_NUMBER: _ClassVar[int]
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    SLOPE_FIELD_NUMBER: _ClassVar[int]
    AMPLITUDE_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    start: float
    level: float
    slope: float
    amplitude: float
    frequency: float
    phase: float
    def __init__(self, start: _Optional[float] = ..., level: _Optional[float] = ..., slope: _Optional[float] = ..., amplitude: _Optional[float] = ..., frequency: _Optional[float] = ..., phase: _Optional[float] = ...) -> None: ...

class Schedule(_message.Message):
    __slots__ = ("pieces", "until", "change")
    PIECES_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    pieces: _containers.RepeatedCompositeFieldContainer[Piece]
    until: float
    change: int
    def __init__(self, pieces: _Optional[_Iterable[_Union[Piece, _Mapping]]] = ..., until: _Optional[float] = ..., change: _Optional[int] = ...) -> None: ...

class Applied(_message.Message):
    __slots__ = ("change", "time")
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    change: int
    time: float
    def __init__(self, change: _Optional[int] = ..., time: _Optional[float] = ...) -> None: ...

class Announce(_message.Message):
    __slots__ = ("job", "end")
    JOB_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    job: int
    end: int
    def __init__(self, job: _Optional[int] = ..., end: _Optional[int] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("job", "recorded", "rest")
    JOB_FIELD_NUMBER: _ClassVar[int]
    RECORDED_FIELD_NUMBER: _ClassVar[int]
    REST_FIELD_NUMBER: _ClassVar[int]
    job: int
    recorded: Segment
    rest: float
    def __init__(self, job: _Optional[int] = ..., recorded: _Optional[_Union[Segment, _Mapping]] = ..., rest: _Optional[float] = ...) -> None: ...

class CancelJob(_message.Message):
    __slots__ = ("job", "request")
    JOB_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    job: int
    request: int
    def __init__(self, job: _Optional[int] = ..., request: _Optional[int] = ...) -> None: ...

class Cancelled(_message.Message):
    __slots__ = ("request", "round", "finished", "unfinished")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    UNFINISHED_FIELD_NUMBER: _ClassVar[int]
    request: int
    round: int
    finished: int
    unfinished: bool
    def __init__(self, request: _Optional[int] = ..., round: _Optional[int] = ..., finished: _Optional[int] = ..., unfinished: bool = ...) -> None: ...

class Received(_message.Message):
    __slots__ = ("job", "round")
    JOB_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    job: int
    round: int
    def __init__(self, job: _Optional[int] = ..., round: _Optional[int] = ...) -> None: ...

class Ack(_message.Message):
    __slots__ = ("received", "peak", "rate")
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    PEAK_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    received: int
    peak: float
    rate: float
    def __init__(self, received: _Optional[int] = ..., peak: _Optional[float] = ..., rate: _Optional[float] = ...) -> None: ...

class Strike(_message.Message):
    __slots__ = ("fault", "request")
    FAULT_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    fault: str
    request: int
    def __init__(self, fault: _Optional[str] = ..., request: _Optional[int] = ...) -> None: ...

class FaultReport(_message.Message):
    __slots__ = ("time", "kind", "begins", "direction", "link", "live", "duration", "faults", "began", "shared")
    class LinkEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    TIME_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    BEGINS_FIELD_NUMBER: _ClassVar[int]
    DIRECTION_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    LIVE_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    time: float
    kind: str
    begins: bool
    direction: str
    link: _containers.ScalarMap[str, float]
    live: bool
    duration: float
    faults: _containers.RepeatedScalarFieldContainer[str]
    began: float
    shared: bool
    def __init__(self, time: _Optional[float] = ..., kind: _Optional[str] = ..., begins: bool = ..., direction: _Optional[str] = ..., link: _Optional[_Mapping[str, float]] = ..., live: bool = ..., duration: _Optional[float] = ..., faults: _Optional[_Iterable[str]] = ..., began: _Optional[float] = ..., shared: bool = ...) -> None: ...

class Remark(_message.Message):
    __slots__ = ("text", "echo", "fatal")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    ECHO_FIELD_NUMBER: _ClassVar[int]
    FATAL_FIELD_NUMBER: _ClassVar[int]
    text: str
    echo: str
    fatal: bool
    def __init__(self, text: _Optional[str] = ..., echo: _Optional[str] = ..., fatal: bool = ...) -> None: ...

class Finish(_message.Message):
    __slots__ = ("why", "reason")
    class Why(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ENDED: _ClassVar[Finish.Why]
        PAUSED: _ClassVar[Finish.Why]
        DROPPED: _ClassVar[Finish.Why]
    ENDED: Finish.Why
    PAUSED: Finish.Why
    DROPPED: Finish.Why
    WHY_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    why: Finish.Why
    reason: str
    def __init__(self, why: _Optional[_Union[Finish.Why, str]] = ..., reason: _Optional[str] = ...) -> None: ...

class Json(_message.Message):
    __slots__ = ("text",)
    TEXT_FIELD_NUMBER: _ClassVar[int]
    text: str
    def __init__(self, text: _Optional[str] = ...) -> None: ...

class FetchRequest(_message.Message):
    __slots__ = ("session", "held", "start")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    session: str
    held: _containers.RepeatedScalarFieldContainer[int]
    start: bytes
    def __init__(self, session: _Optional[str] = ..., held: _Optional[_Iterable[int]] = ..., start: _Optional[bytes] = ...) -> None: ...

class Fingerprint(_message.Message):
    __slots__ = ("session", "sketch")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    session: str
    sketch: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, session: _Optional[str] = ..., sketch: _Optional[_Iterable[float]] = ...) -> None: ...

class Compared(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Chunk(_message.Message):
    __slots__ = ("data",)
    DATA_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    def __init__(self, data: _Optional[bytes] = ...) -> None: ...

class Frame(_message.Message):
    __slots__ = ("header", "data")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    header: Header
    data: bytes
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class Header(_message.Message):
    __slots__ = ("attach", "compute", "gradients", "failure", "bandwidth_probe", "shape", "shared")
    ATTACH_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_FIELD_NUMBER: _ClassVar[int]
    GRADIENTS_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    BANDWIDTH_PROBE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    attach: Attach
    compute: Compute
    gradients: Gradients
    failure: Failure
    bandwidth_probe: BandwidthProbe
    shape: Shape
    shared: Shared
    def __init__(self, attach: _Optional[_Union[Attach, _Mapping]] = ..., compute: _Optional[_Union[Compute, _Mapping]] = ..., gradients: _Optional[_Union[Gradients, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., bandwidth_probe: _Optional[_Union[BandwidthProbe, _Mapping]] = ..., shape: _Optional[_Union[Shape, _Mapping]] = ..., shared: _Optional[_Union[Shared, _Mapping]] = ...) -> None: ...

class Shared(_message.Message):
    __slots__ = ("process", "file", "token")
    PROCESS_FIELD_NUMBER: _ClassVar[int]
    FILE_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    process: int
    file: int
    token: bytes
    def __init__(self, process: _Optional[int] = ..., file: _Optional[int] = ..., token: _Optional[bytes] = ...) -> None: ...

class Shape(_message.Message):
    __slots__ = ("type", "size", "rows")
    class Type(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        NONE: _ClassVar[Shape.Type]
        FLOAT32: _ClassVar[Shape.Type]
        FLOAT64: _ClassVar[Shape.Type]
        BFLOAT16: _ClassVar[Shape.Type]
        INT8: _ClassVar[Shape.Type]
    NONE: Shape.Type
    FLOAT32: Shape.Type
    FLOAT64: Shape.Type
    BFLOAT16: Shape.Type
    INT8: Shape.Type
    TYPE_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    type: Shape.Type
    size: int
    rows: int
    def __init__(self, type: _Optional[_Union[Shape.Type, str]] = ..., size: _Optional[int] = ..., rows: _Optional[int] = ...) -> None: ...

class Attach(_message.Message):
    __slots__ = ("session", "card", "remote", "round_trip", "startup", "rate", "held", "device", "threads")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    CARD_FIELD_NUMBER: _ClassVar[int]
    REMOTE_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIP_FIELD_NUMBER: _ClassVar[int]
    STARTUP_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    session: str
    card: Shared
    remote: bool
    round_trip: float
    startup: float
    rate: float
    held: int
    device: str
    threads: int
    def __init__(self, session: _Optional[str] = ..., card: _Optional[_Union[Shared, _Mapping]] = ..., remote: bool = ..., round_trip: _Optional[float] = ..., startup: _Optional[float] = ..., rate: _Optional[float] = ..., held: _Optional[int] = ..., device: _Optional[str] = ..., threads: _Optional[int] = ...) -> None: ...

class BandwidthProbe(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Compute(_message.Message):
    __slots__ = ("job", "round", "first", "limit", "sums", "issued", "epoch", "quiet", "base", "may_sum", "lengths", "plan", "assignment", "speculation", "cursor", "position", "goes_on", "attempt", "spent")
    JOB_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    ISSUED_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    QUIET_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    MAY_SUM_FIELD_NUMBER: _ClassVar[int]
    LENGTHS_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    ASSIGNMENT_FIELD_NUMBER: _ClassVar[int]
    SPECULATION_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    GOES_ON_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    SPENT_FIELD_NUMBER: _ClassVar[int]
    job: int
    round: int
    first: int
    limit: int
    sums: bool
    issued: float
    epoch: float
    quiet: float
    base: int
    may_sum: bool
    lengths: _containers.RepeatedScalarFieldContainer[int]
    plan: Plan
    assignment: BatchAssignment
    speculation: Speculation
    cursor: int
    position: bytes
    goes_on: bool
    attempt: int
    spent: int
    def __init__(self, job: _Optional[int] = ..., round: _Optional[int] = ..., first: _Optional[int] = ..., limit: _Optional[int] = ..., sums: bool = ..., issued: _Optional[float] = ..., epoch: _Optional[float] = ..., quiet: _Optional[float] = ..., base: _Optional[int] = ..., may_sum: bool = ..., lengths: _Optional[_Iterable[int]] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., assignment: _Optional[_Union[BatchAssignment, _Mapping]] = ..., speculation: _Optional[_Union[Speculation, _Mapping]] = ..., cursor: _Optional[int] = ..., position: _Optional[bytes] = ..., goes_on: bool = ..., attempt: _Optional[int] = ..., spent: _Optional[int] = ...) -> None: ...

class Speculation(_message.Message):
    __slots__ = ("size", "rest", "seconds")
    SIZE_FIELD_NUMBER: _ClassVar[int]
    REST_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    size: int
    rest: float
    seconds: float
    def __init__(self, size: _Optional[int] = ..., rest: _Optional[float] = ..., seconds: _Optional[float] = ...) -> None: ...

class BatchAssignment(_message.Message):
    __slots__ = ("shard", "rows", "samples", "batches", "listed", "rest", "stride", "end", "rounds_done", "filler")
    SHARD_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    LISTED_FIELD_NUMBER: _ClassVar[int]
    REST_FIELD_NUMBER: _ClassVar[int]
    STRIDE_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_DONE_FIELD_NUMBER: _ClassVar[int]
    FILLER_FIELD_NUMBER: _ClassVar[int]
    shard: int
    rows: int
    samples: int
    batches: int
    listed: _containers.RepeatedScalarFieldContainer[int]
    rest: int
    stride: int
    end: int
    rounds_done: int
    filler: int
    def __init__(self, shard: _Optional[int] = ..., rows: _Optional[int] = ..., samples: _Optional[int] = ..., batches: _Optional[int] = ..., listed: _Optional[_Iterable[int]] = ..., rest: _Optional[int] = ..., stride: _Optional[int] = ..., end: _Optional[int] = ..., rounds_done: _Optional[int] = ..., filler: _Optional[int] = ...) -> None: ...

class Plan(_message.Message):
    __slots__ = ("up", "weight", "local_batch", "workers", "used")
    UP_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    LOCAL_BATCH_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    USED_FIELD_NUMBER: _ClassVar[int]
    up: float
    weight: float
    local_batch: int
    workers: float
    used: int
    def __init__(self, up: _Optional[float] = ..., weight: _Optional[float] = ..., local_batch: _Optional[int] = ..., workers: _Optional[float] = ..., used: _Optional[int] = ...) -> None: ...

class Gradients(_message.Message):
    __slots__ = ("run", "round", "job", "first", "count", "began", "released", "overrun", "effort", "row_stats", "segments", "seconds")
    RUN_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    RELEASED_FIELD_NUMBER: _ClassVar[int]
    OVERRUN_FIELD_NUMBER: _ClassVar[int]
    EFFORT_FIELD_NUMBER: _ClassVar[int]
    ROW_STATS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    run: str
    round: int
    job: int
    first: int
    count: int
    began: float
    released: float
    overrun: float
    effort: Effort
    row_stats: _containers.RepeatedCompositeFieldContainer[LossStats]
    segments: _containers.RepeatedCompositeFieldContainer[Segment]
    seconds: float
    def __init__(self, run: _Optional[str] = ..., round: _Optional[int] = ..., job: _Optional[int] = ..., first: _Optional[int] = ..., count: _Optional[int] = ..., began: _Optional[float] = ..., released: _Optional[float] = ..., overrun: _Optional[float] = ..., effort: _Optional[_Union[Effort, _Mapping]] = ..., row_stats: _Optional[_Iterable[_Union[LossStats, _Mapping]]] = ..., segments: _Optional[_Iterable[_Union[Segment, _Mapping]]] = ..., seconds: _Optional[float] = ...) -> None: ...

class Segment(_message.Message):
    __slots__ = ("life", "number", "round", "first", "steps", "cuts", "held", "unstepped")
    LIFE_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    CUTS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    UNSTEPPED_FIELD_NUMBER: _ClassVar[int]
    life: int
    number: int
    round: int
    first: int
    steps: int
    cuts: _containers.RepeatedScalarFieldContainer[int]
    held: int
    unstepped: int
    def __init__(self, life: _Optional[int] = ..., number: _Optional[int] = ..., round: _Optional[int] = ..., first: _Optional[int] = ..., steps: _Optional[int] = ..., cuts: _Optional[_Iterable[int]] = ..., held: _Optional[int] = ..., unstepped: _Optional[int] = ...) -> None: ...

class LossStats(_message.Message):
    __slots__ = ("loss", "count", "counted", "untouched", "skipped", "position")
    LOSS_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    COUNTED_FIELD_NUMBER: _ClassVar[int]
    UNTOUCHED_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    loss: float
    count: float
    counted: bool
    untouched: _containers.RepeatedScalarFieldContainer[int]
    skipped: int
    position: bytes
    def __init__(self, loss: _Optional[float] = ..., count: _Optional[float] = ..., counted: bool = ..., untouched: _Optional[_Iterable[int]] = ..., skipped: _Optional[int] = ..., position: _Optional[bytes] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("job", "error")
    JOB_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    job: int
    error: str
    def __init__(self, job: _Optional[int] = ..., error: _Optional[str] = ...) -> None: ...

class FromScript(_message.Message):
    __slots__ = ("epoch", "job", "steps", "end")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    epoch: float
    job: ScriptJob
    steps: ScriptSteps
    end: ScriptEnd
    def __init__(self, epoch: _Optional[float] = ..., job: _Optional[_Union[ScriptJob, _Mapping]] = ..., steps: _Optional[_Union[ScriptSteps, _Mapping]] = ..., end: _Optional[_Union[ScriptEnd, _Mapping]] = ...) -> None: ...

class ScriptJob(_message.Message):
    __slots__ = ("worker", "ticket", "pieces", "largest_answer")
    WORKER_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    PIECES_FIELD_NUMBER: _ClassVar[int]
    LARGEST_ANSWER_FIELD_NUMBER: _ClassVar[int]
    worker: int
    ticket: int
    pieces: int
    largest_answer: int
    def __init__(self, worker: _Optional[int] = ..., ticket: _Optional[int] = ..., pieces: _Optional[int] = ..., largest_answer: _Optional[int] = ...) -> None: ...

class ScriptSteps(_message.Message):
    __slots__ = ("steps",)
    class Share(_message.Message):
        __slots__ = ("worker", "first", "size", "seconds")
        WORKER_FIELD_NUMBER: _ClassVar[int]
        FIRST_FIELD_NUMBER: _ClassVar[int]
        SIZE_FIELD_NUMBER: _ClassVar[int]
        SECONDS_FIELD_NUMBER: _ClassVar[int]
        worker: int
        first: int
        size: int
        seconds: float
        def __init__(self, worker: _Optional[int] = ..., first: _Optional[int] = ..., size: _Optional[int] = ..., seconds: _Optional[float] = ...) -> None: ...
    class Step(_message.Message):
        __slots__ = ("number", "time", "pieces", "loss", "shares", "own_seconds")
        NUMBER_FIELD_NUMBER: _ClassVar[int]
        TIME_FIELD_NUMBER: _ClassVar[int]
        PIECES_FIELD_NUMBER: _ClassVar[int]
        LOSS_FIELD_NUMBER: _ClassVar[int]
        SHARES_FIELD_NUMBER: _ClassVar[int]
        OWN_SECONDS_FIELD_NUMBER: _ClassVar[int]
        number: int
        time: float
        pieces: int
        loss: float
        shares: _containers.RepeatedCompositeFieldContainer[ScriptSteps.Share]
        own_seconds: float
        def __init__(self, number: _Optional[int] = ..., time: _Optional[float] = ..., pieces: _Optional[int] = ..., loss: _Optional[float] = ..., shares: _Optional[_Iterable[_Union[ScriptSteps.Share, _Mapping]]] = ..., own_seconds: _Optional[float] = ...) -> None: ...
    STEPS_FIELD_NUMBER: _ClassVar[int]
    steps: _containers.RepeatedCompositeFieldContainer[ScriptSteps.Step]
    def __init__(self, steps: _Optional[_Iterable[_Union[ScriptSteps.Step, _Mapping]]] = ...) -> None: ...

class ScriptEnd(_message.Message):
    __slots__ = ("status", "reason", "notes")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    status: str
    reason: str
    notes: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, status: _Optional[str] = ..., reason: _Optional[str] = ..., notes: _Optional[_Iterable[str]] = ...) -> None: ...

class ToScript(_message.Message):
    __slots__ = ("joined", "left", "answered", "unanswered", "saved", "stopped")
    class Joined(_message.Message):
        __slots__ = ("worker", "shares")
        WORKER_FIELD_NUMBER: _ClassVar[int]
        SHARES_FIELD_NUMBER: _ClassVar[int]
        worker: int
        shares: bool
        def __init__(self, worker: _Optional[int] = ..., shares: bool = ...) -> None: ...
    class Answered(_message.Message):
        __slots__ = ("ticket", "seconds")
        TICKET_FIELD_NUMBER: _ClassVar[int]
        SECONDS_FIELD_NUMBER: _ClassVar[int]
        ticket: int
        seconds: float
        def __init__(self, ticket: _Optional[int] = ..., seconds: _Optional[float] = ...) -> None: ...
    class Unanswered(_message.Message):
        __slots__ = ("ticket", "error")
        TICKET_FIELD_NUMBER: _ClassVar[int]
        ERROR_FIELD_NUMBER: _ClassVar[int]
        ticket: int
        error: str
        def __init__(self, ticket: _Optional[int] = ..., error: _Optional[str] = ...) -> None: ...
    JOINED_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    ANSWERED_FIELD_NUMBER: _ClassVar[int]
    UNANSWERED_FIELD_NUMBER: _ClassVar[int]
    SAVED_FIELD_NUMBER: _ClassVar[int]
    STOPPED_FIELD_NUMBER: _ClassVar[int]
    joined: ToScript.Joined
    left: int
    answered: ToScript.Answered
    unanswered: ToScript.Unanswered
    saved: int
    stopped: str
    def __init__(self, joined: _Optional[_Union[ToScript.Joined, _Mapping]] = ..., left: _Optional[int] = ..., answered: _Optional[_Union[ToScript.Answered, _Mapping]] = ..., unanswered: _Optional[_Union[ToScript.Unanswered, _Mapping]] = ..., saved: _Optional[int] = ..., stopped: _Optional[str] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RunStatus(_message.Message):
    __slots__ = ("status", "started", "round", "rounds", "time", "ratio", "metrics", "workers", "waiting_for", "lag", "train_loss", "metrics_round", "left", "listed")
    class MetricsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    STATUS_FIELD_NUMBER: _ClassVar[int]
    STARTED_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    RATIO_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    WAITING_FOR_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    TRAIN_LOSS_FIELD_NUMBER: _ClassVar[int]
    METRICS_ROUND_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    LISTED_FIELD_NUMBER: _ClassVar[int]
    status: str
    started: bool
    round: int
    rounds: int
    time: float
    ratio: float
    metrics: _containers.ScalarMap[str, float]
    workers: _containers.RepeatedCompositeFieldContainer[WorkerStatus]
    waiting_for: _containers.RepeatedScalarFieldContainer[int]
    lag: float
    train_loss: float
    metrics_round: int
    left: float
    listed: int
    def __init__(self, status: _Optional[str] = ..., started: bool = ..., round: _Optional[int] = ..., rounds: _Optional[int] = ..., time: _Optional[float] = ..., ratio: _Optional[float] = ..., metrics: _Optional[_Mapping[str, float]] = ..., workers: _Optional[_Iterable[_Union[WorkerStatus, _Mapping]]] = ..., waiting_for: _Optional[_Iterable[int]] = ..., lag: _Optional[float] = ..., train_loss: _Optional[float] = ..., metrics_round: _Optional[int] = ..., left: _Optional[float] = ..., listed: _Optional[int] = ...) -> None: ...

class WorkerStatus(_message.Message):
    __slots__ = ("id", "connected", "power", "gradients", "dropped", "computed", "bytes_sent", "bytes_received", "silent", "round_trip", "faults")
    ID_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    POWER_FIELD_NUMBER: _ClassVar[int]
    GRADIENTS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    COMPUTED_FIELD_NUMBER: _ClassVar[int]
    BYTES_SENT_FIELD_NUMBER: _ClassVar[int]
    BYTES_RECEIVED_FIELD_NUMBER: _ClassVar[int]
    SILENT_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIP_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    id: int
    connected: bool
    power: float
    gradients: int
    dropped: int
    computed: int
    bytes_sent: int
    bytes_received: int
    silent: float
    round_trip: float
    faults: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, id: _Optional[int] = ..., connected: bool = ..., power: _Optional[float] = ..., gradients: _Optional[int] = ..., dropped: _Optional[int] = ..., computed: _Optional[int] = ..., bytes_sent: _Optional[int] = ..., bytes_received: _Optional[int] = ..., silent: _Optional[float] = ..., round_trip: _Optional[float] = ..., faults: _Optional[_Iterable[str]] = ...) -> None: ...

class FollowRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Update(_message.Message):
    __slots__ = ("rounds", "events", "metrics", "status", "run", "notes", "waits_for", "reason", "work", "folder")
    class WorkEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: float
        def __init__(self, key: _Optional[int] = ..., value: _Optional[float] = ...) -> None: ...
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    WAITS_FOR_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    WORK_FIELD_NUMBER: _ClassVar[int]
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    rounds: bytes
    events: bytes
    metrics: bytes
    status: RunStatus
    run: str
    notes: _containers.RepeatedScalarFieldContainer[str]
    waits_for: str
    reason: str
    work: _containers.ScalarMap[int, float]
    folder: str
    def __init__(self, rounds: _Optional[bytes] = ..., events: _Optional[bytes] = ..., metrics: _Optional[bytes] = ..., status: _Optional[_Union[RunStatus, _Mapping]] = ..., run: _Optional[str] = ..., notes: _Optional[_Iterable[str]] = ..., waits_for: _Optional[str] = ..., reason: _Optional[str] = ..., work: _Optional[_Mapping[int, float]] = ..., folder: _Optional[str] = ...) -> None: ...

class CancelRequest(_message.Message):
    __slots__ = ("worker",)
    WORKER_FIELD_NUMBER: _ClassVar[int]
    worker: int
    def __init__(self, worker: _Optional[int] = ...) -> None: ...

class SetPowerRequest(_message.Message):
    __slots__ = ("worker", "power")
    WORKER_FIELD_NUMBER: _ClassVar[int]
    POWER_FIELD_NUMBER: _ClassVar[int]
    worker: int
    power: str
    def __init__(self, worker: _Optional[int] = ..., power: _Optional[str] = ...) -> None: ...

class StopRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FaultRequest(_message.Message):
    __slots__ = ("workers", "fault")
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    workers: _containers.RepeatedScalarFieldContainer[int]
    fault: str
    def __init__(self, workers: _Optional[_Iterable[int]] = ..., fault: _Optional[str] = ...) -> None: ...

class HealRequest(_message.Message):
    __slots__ = ("workers",)
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    workers: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, workers: _Optional[_Iterable[int]] = ...) -> None: ...
