"""The control socket, on its own thread. Changes take a second thread, so that questions never wait."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import zmq

from mikado.contract.wire import pack
from mikado.contract.wire.packing import Buffer
from mikado.errors import MikadoError
from mikado_server.service.calibrations.changes import Changes
from mikado_server.service.calibrations.fitter import Fitter
from mikado_server.service.calibrations.layouts import received_layout
from mikado_server.service.control import requests
from mikado_server.service.control.orders import Orders
from mikado_server.service.control.questions import Reply, answer, report
from mikado_server.service.security import Guard, Socket
from mikado_server.service.shared import Shared

_PREVIEW_INTERVAL = 0.02  # seconds


class ControlThread(threading.Thread):
    def __init__(
        self,
        shared: Shared,
        changes: Changes,
        fitter: Fitter,
        orders: Orders,
        socket: Socket,
        guard: Guard | None,
    ) -> None:
        super().__init__(name="control", daemon=True)
        self._shared, self._changes, self._socket, self._guard = shared, changes, socket, guard
        self._fitter, self._orders = fitter, orders
        self._worker = ThreadPoolExecutor(1, "change")
        self._change: tuple[list[Buffer], Future[list[Buffer]]] | None = None
        self._next_preview = 0.0
        self._stopping = False

    def run(self) -> None:
        sockets = [self._socket, *([self._guard.socket] if self._guard else [])]
        while not self._stopping:
            ready = dict(zmq.zmq_poll([(s, zmq.POLLIN) for s in sockets], 10 if self._change else 100))
            if self._guard and self._guard.socket in ready:
                self._guard.answer()
            if self._socket in ready:
                self._take([part.buffer for part in self._socket.recv_multipart(copy=False)])
            if self._change and self._change[1].done():
                (envelope, outcome), self._change = self._change, None
                self._socket.send_multipart([*envelope, *outcome.result()])
            self._shared.facts.save()

    def stop(self) -> None:
        self._stopping = True
        self.join()
        self._worker.shutdown()
        self._shared.facts.save()

    def _take(self, parts: list[Buffer]) -> None:
        # REQ sockets end their envelope with an empty part. DEALER sockets need not.
        start = next((n + 1 for n, part in enumerate(parts[:-1]) if not len(part)), 1)
        envelope = parts[:start]
        reply = self._guarded(partial(self._dispatch, envelope, parts[start:]))
        if reply:
            self._socket.send_multipart([*envelope, *reply], copy=False)

    def _dispatch(self, envelope: list[Buffer], body: list[Buffer]) -> Reply | None:
        request = requests.parse(body[0])
        with self._shared.publishing:
            pass  # whoever has seen a result must find it counted, and its frame among the recent ones
        if isinstance(request, requests.Change | requests.Learn):
            if self._change:
                raise MikadoError(
                    f"another change ({self._shared.changing}) is under way. Try again after it."
                )
            self._shared.changing = request.request
            change = partial(self._apply, request, body[1] if len(body) > 1 else b"")
            self._change = envelope, self._worker.submit(self._guarded, change)
            return None
        if isinstance(request, requests.Order):
            return self._order(request)
        reply = answer(self._shared, request)
        if isinstance(request, requests.Preview) and reply[1]:
            time.sleep(max(0.0, self._next_preview - time.perf_counter()))
            self._next_preview = time.perf_counter() + _PREVIEW_INTERVAL
        return reply

    def _order(self, order: requests.Order) -> Reply:
        shared = self._shared
        if isinstance(order, requests.Annotate) and order.sequence is not None:
            if order.run != shared.run:
                raise MikadoError("the service has restarted since, and holds no shots of that run.")
        else:
            shared.check_camera(order.camera)
        if not isinstance(order, requests.Resync):
            self._orders.submit(order)
            return {}, []
        if shared.config.images_per_shot is None:
            raise MikadoError("this service does not count images. Start it with --images-per-shot.")
        self._orders.submit(order)
        shared.facts.set_numbered(order.camera, isinstance(order.shot, int))
        shared.facts.save()
        return shared.status(), []

    def _apply(self, request: requests.Change | requests.Learn, data: Buffer) -> Reply:
        try:
            if isinstance(request, requests.Learn):
                layout = received_layout(bytes(data), request.file) if len(data) or request.file else None
                return report(self._fitter.fit(request, layout))
            self._changes.apply(request, bytes(data))
        except MikadoError as error:
            self._shared.faults.report("change", f"refused to {request.request}: {error}")
            raise
        finally:
            self._shared.changing = None
        return self._shared.status(), []

    def _guarded(self, work: Callable[[], Reply | None]) -> list[Buffer]:
        """The parts of the reply, whatever happens. None of them if the reply comes later."""
        try:
            reply = work()
            return [pack({"ok": True, **reply[0]}), *reply[1]] if reply else []
        except MikadoError as error:
            text = str(error)
        except Exception as error:
            text = f"the request failed with {error!r:.200}. Please report this, with the service's log."
            self._shared.faults.report("bug", text, trace=True)
        return [pack({"ok": False, "error": text.encode(errors="replace").decode()})]
