"""Which handler serves each RPC, who may call it, and what becomes of its exceptions."""

import hmac
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import TOKEN_KEY
from rennala_server.operator_service import OperatorService
from rennala_server.places import Refusal
from rennala_server.worker_service import Context, WorkerService

Handler = Callable[[Any, Context], Awaitable[Any]]


class Routes:
    """With a `token`, only workers that bring it are admitted. `on_error` ends the run."""

    def __init__(self, token: str | None, on_error: Callable[[Exception], None]) -> None:
        self._token = token
        self._on_error = on_error

    def handlers(self, workers: WorkerService, operator: OperatorService) -> list[Any]:
        streams = grpc.stream_stream_rpc_method_handler
        replies = grpc.unary_stream_rpc_method_handler
        unary = grpc.unary_unary_rpc_method_handler
        for_workers: dict[str, Any] = {
            "Control": streams(
                self._guard("worker", workers.control), pb.FromWorker.FromString, _dump
            ),
            "Fetch": replies(
                self._guard("worker", workers.fetch), pb.FetchRequest.FromString, _dump
            ),
            "Tensors": streams(self._guard("worker", workers.tensors)),  # framed by hand
        }
        calls: dict[str, tuple[Handler, Any]] = {
            "Status": (operator.status, pb.StatusRequest),
            "Cancel": (operator.cancel, pb.CancelRequest),
            "SetPower": (operator.set_power, pb.SetPowerRequest),
            "Stop": (operator.stop, pb.StopRequest),
        }
        for_operators = {
            name: unary(self._guard("operator", handler), request.FromString, _dump)
            for name, (handler, request) in calls.items()
        }
        return [
            grpc.method_handlers_generic_handler("rennala.v1.Workers", for_workers),
            grpc.method_handlers_generic_handler("rennala.v1.Operator", for_operators),
        ]

    def _guard(self, role: str, handler: Handler) -> Any:
        async def guarded(request: Any, context: Context) -> Any:
            try:
                self._admit(role, context)
                return await handler(request, context)
            except Refusal as refusal:
                code, message = refusal.code, str(refusal)
            except DecodeError as error:
                code, message = grpc.StatusCode.INVALID_ARGUMENT, f"a malformed message: {error}"
            except (grpc.aio.BaseError, grpc.RpcError):
                return None  # the peer has gone
            except Exception as error:
                self._on_error(error)
                code, message = grpc.StatusCode.INTERNAL, "the run has failed"
            return await context.abort(code, message)

        return guarded

    def _admit(self, role: str, context: Context) -> None:
        if role == "worker" and self._token:
            given = dict(context.invocation_metadata() or ()).get(TOKEN_KEY, "")
            if not hmac.compare_digest(str(given).encode(), self._token.encode()):
                raise Refusal(
                    grpc.StatusCode.UNAUTHENTICATED,
                    "`rennala run` admits only its own workers; use `rennala server` to add others",
                )


def _dump(message: Any) -> bytes:
    serialised: bytes = message.SerializeToString()
    return serialised
