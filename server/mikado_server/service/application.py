"""Puts the service together, runs it, and takes it apart."""

import gc
import logging
import math
import signal
import sys
from contextlib import ExitStack, closing

import zmq

from mikado.contract.wire.endpoints import is_local
from mikado.contract.wire.keys import SERVICE_SECRET, read_key
from mikado.contract.wire.packing import MAX_HEADER_BYTES
from mikado.contract.wire.results import queue_depth
from mikado.errors import MikadoError
from mikado.files.layout import read_layout
from mikado.limits import MAX_CALIBRATION_BYTES
from mikado.recording import Recorder
from mikado_server.service.calibrations.builder import Builder
from mikado_server.service.calibrations.changes import Changes, in_words
from mikado_server.service.calibrations.fitter import Fitter
from mikado_server.service.calibrations.learner import Learner
from mikado_server.service.calibrations.saved_changes import SavedChanges, state_file
from mikado_server.service.calibrations.setup import Setup
from mikado_server.service.config import Config
from mikado_server.service.control.listener import ControlThread
from mikado_server.service.control.orders import Orders
from mikado_server.service.frames.inlet import Inlet
from mikado_server.service.frames.loop import FrameLoop
from mikado_server.service.security import Guard, Socket, listen
from mikado_server.service.shared import Shared
from mikado_server.service.shots.saved_facts import SavedFacts
from mikado_server.service.status.logs import FaultLog
from mikado_server.service.status.systemd import notify

# The frame loop gives the interpreter lock up a dozen times a frame, and must get it back soon each time.
_SWITCH_INTERVAL = 2e-4  # seconds
# Queues are sized at the start. With no calibration yet, they are sized for these.
_USUAL_SITES, _USUAL_PIXELS = 10_000, 1024**2

log = logging.getLogger(__name__)


def run_service(config: Config, fresh: bool = False) -> None:
    """Serve until Ctrl-C or SIGTERM. Call it from the main thread."""
    faults, launched = FaultLog(), Setup.from_config(config)
    layout = read_layout(config.layout) if config.layout else None
    with ExitStack() as stack:
        stack.callback(zmq.Context.instance().destroy)
        guard = Guard(config.keys, faults) if config.keys else None
        # Bound first: a second service on the same ports must fail before it touches the first one's files.
        results, control = _listen(config, launched, guard)
        state = SavedChanges(state_file(config), launched)
        restored = state.restore(fresh)
        if restored:
            log.warning(
                "RESTORED the last run's live changes: %s, in place of %s. Start with --fresh to drop them.",
                in_words(restored),
                in_words(launched),
            )
        facts = SavedFacts(state_file(config).with_suffix(".json"), fresh)
        setup = _warm(restored or launched)
        recorder = None
        if config.record:
            recorder = Recorder(config.record, frame_bytes=int(config.record_frames_mb * 2**20))
            stack.enter_context(recorder)
        shared = Shared(config, setup, faults, recorder, facts)
        shared.changed_live = restored is not None
        if config.metrics:
            from mikado_server.service.status.metrics import serving_metrics

            stack.enter_context(serving_metrics(shared, config.metrics))
        gc.collect()
        gc.freeze()  # or each full collection would walk Numba's objects, for tens of milliseconds
        sys.setswitchinterval(_SWITCH_INTERVAL)

        orders = stack.enter_context(closing(Orders()))
        loop, builder = FrameLoop(shared, results, orders), Builder()
        for name in "SIGINT", "SIGTERM", "SIGBREAK":
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda *_: setattr(loop, "stopping", True))
        for name, endpoint in config.frames.items():
            inlet = _connect(config, setup, name, endpoint, None if config.plain_frames else guard)
            shared.inlets.append(stack.enter_context(closing(inlet)))
        changes, fitter = Changes(shared, state, builder, orders), Fitter(shared, builder)
        thread = ControlThread(shared, changes, fitter, orders, control, guard)
        learner = Learner(shared, fitter, changes, layout)
        thread.start()
        stack.callback(thread.stop)
        learner.start()
        stack.callback(learner.join)
        stack.callback(builder.close)
        stack.callback(learner.stop)
        _announce(config, setup)
        loop.run()
        notify("STOPPING=1")
        log.info("stopping after %d frames", shared.tally.counts["received"])
    if recorder and (dropped := recorder.status().dropped_results):
        raise MikadoError(
            f"{dropped:,} results are missing from the recording {recorder.path}. "
            "Make room on its disk, or use a faster one."
        )


def check_service(config: Config) -> str:
    """Raise what `run_service` would for the calibrations, the method and the keys, with no socket opened."""
    if config.keys:
        read_key(config.keys / SERVICE_SECRET, "secret")
    if config.layout:
        read_layout(config.layout)
    return in_words(_warm(Setup.from_config(config)))


def _listen(config: Config, setup: Setup, guard: Guard | None) -> tuple[Socket, Socket]:
    # Set once: libzmq 4.3.5 can crash if a high-water mark changes while a peer leaves.
    depth = queue_depth(max((len(e.calibration.sites) for e in setup.entries.values()), default=_USUAL_SITES))
    publishing: dict[int, int] = {
        zmq.SNDHWM: depth,
        zmq.XPUB_VERBOSE: 1,
        zmq.LINGER: 500,
        zmq.MAXMSGSIZE: 4096,
    }
    replying: dict[int, int] = {zmq.SNDHWM: 8, zmq.RCVHWM: 2, zmq.MAXMSGSIZE: MAX_CALIBRATION_BYTES + 4096}
    return (
        listen(zmq.XPUB, "--results", config.results, guard, publishing),
        listen(zmq.ROUTER, "--control", config.control, guard, replying),
    )


def _warm(setup: Setup) -> Setup:
    for name in setup.entries.keys() - setup.routes.values():
        setup.new_detector(name)  # fills the caches, for a quick switch
    return setup.with_detectors()


def _connect(config: Config, setup: Setup, name: str, endpoint: str, guard: Guard | None) -> Inlet:
    # libzmq's own queue counts messages. It only has to cover one detection: the backlog holds the rest.
    frame_bytes = 4 * max((math.prod(e.shape) for e in setup.entries.values()), default=_USUAL_PIXELS)
    depth = int(max(2, min(1000, config.queue_mb * 2**20 / 2 / frame_bytes)))
    limit = max(int(config.max_frame_mb * 2**20), 2 * MAX_HEADER_BYTES)
    return Inlet(name, endpoint, guard, config.topic, limit, depth)


def _announce(config: Config, setup: Setup) -> None:
    if not (config.keys or (is_local(config.results) and is_local(config.control))):
        log.warning(
            "no keys: anyone who can reach this computer can read results and change the calibration."
        )
    for camera in sorted(setup.cameras - config.frames.keys()):
        log.warning("a route is for %r, which is none of --frames: only frames that name it take it.", camera)
    for name, entry in setup.entries.items():
        if entry.images_differ and config.images_per_shot not in (None, len(entry.calibration.images)):
            log.warning(
                "calibration %r is for shots of %d images, but --images-per-shot is %d. "
                "If that is a mistake, frames will be taken for other images than they are.",
                name,
                len(entry.calibration.images),
                config.images_per_shot,
            )
    log.info(
        "ready: %s. Frames from %s, results on %s, control on %s",
        in_words(setup),
        " and ".join(config.frames.values()),
        config.results,
        config.control,
    )
    if not setup.routes:
        cure = "take about 100 shots, then run `mikado calibrations learn` or press Calibrate in the monitor"
        cure = f"one is fitted after {config.learn} frames" if config.learn else cure
        log.warning("frames are refused until there is a calibration: %s.", cure)
    notify("READY=1")
