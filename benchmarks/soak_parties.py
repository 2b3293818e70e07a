"""The camera and the consumers of the soak test, each a process that can be killed at any moment."""

import mmap
import pickle
import struct
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from mikado_client import FramePublisher, Notice, ResultSubscriber
from patterns import CALIBRATION, REVERSED, pattern, picture

# Slots of the board. Frames have an index, from 0, that runs on across the camera's restarts.
SENT, LIMIT, SEEN, BURST, STALL, OVERSIZE, GARBAGE, READY, FAST = range(9)
WINDOW = 500  # frames that the camera may be ahead of the auditor before it slows down
MAX_FRAME_MB = 1

# What a consumer writes down: a kind, and two numbers.
RECORD = struct.Struct("<3q")
OK, REFUSED, SKIPPED, WRONG, LOST, UNNAMED, RESTART, MISSED, DISORDER = range(9)

# In the fast modes the sensor is wide enough to crop, and the second calibration reads a copy of the array
# somewhere else, so that each change needs another crop.
WIDE, ELSEWHERE = (240, 400), np.array([100, 180])
_SENSOR = CALIBRATION.camera.replace(shape=WIDE)
NARROW_PAIR = CALIBRATION, REVERSED
WIDE_PAIR = (
    CALIBRATION.replace(camera=_SENSOR),
    REVERSED.replace(camera=_SENSOR, site_list={"positions": REVERSED.sites + ELSEWHERE}),
)
_ORDERS = {each.identity: (1, -1)[n] for pair in (NARROW_PAIR, WIDE_PAIR) for n, each in enumerate(pair)}


def widened(pixels):
    frame = np.full(WIDE, 100, pixels.dtype)
    for top, left in (0, 0), ELSEWHERE:
        frame[top : top + pixels.shape[0], left : left + pixels.shape[1]] = pixels
    return frame


def shows(result, index):
    return np.array_equal(result.occupied[:: _ORDERS[result.calibration]], pattern(index))


def open_board(path):
    """Counters that all the processes share."""
    with open(path, "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("q")


def close_board(board):
    """Windows deletes no file that is still mapped."""
    mapping = board.obj
    board.release()
    mapping.close()


def is_spoilt(index):
    return index % 997 in (500, 900)


def camera(board, endpoint):
    rng, oversized = np.random.default_rng(board[SENT]), board[OVERSIZE]
    with FramePublisher(endpoint, crop=bool(board[FAST])) as publisher:
        if not board[SENT]:
            publisher.wait_for_service()
        raw = publisher._socket  # for what the publisher would refuse to send
        while True:
            index = board[SENT]
            if index >= board[LIMIT]:
                time.sleep(0.01)
                continue
            if index - board[SEEN] > WINDOW and index >= board[BURST]:
                time.sleep(0.005)  # slowly, but on: a real camera does not wait for a dead service
            pixels = widened(picture(index)) if board[FAST] else picture(index)
            if is_spoilt(index):
                pixels = pixels.T if index % 997 == 500 else pixels * np.nan
            if index % 1009 == 700:
                junk = rng.bytes(rng.integers(1, 200))
                kinds = [junk], [b"frame", junk, junk], [pickle.dumps(pixels[:40, :40])], [b"{" + junk, junk]
                board[GARBAGE] += 1
                raw.send_multipart(kinds[rng.integers(4)])
            if oversized < board[OVERSIZE]:
                oversized += 1
                board[GARBAGE] += 1
                raw.send_multipart([b"frame", b"", bytes(2 * MAX_FRAME_MB << 20)])
            board[SENT] = index + 1
            publisher.send(pixels, *divmod(index, 2), copy=not board[FAST])


def _records(item, starts):
    """`starts` maps a publisher to the index of its frame 0."""
    if isinstance(item, Notice):
        if item.kind == "publisher_restarted":
            yield RESTART, 0, 0
        elif item.kind == "missed":
            yield MISSED, item.count, 0
        elif item.kind == "lost":
            start = starts[item.publisher]
            yield LOST, start + item.frames.start, start + item.frames.stop
    elif item.frame is None:
        yield UNNAMED if item.status == "refused" else WRONG, -1, 0
    else:
        index = 2 * item.shot + item.image
        right = starts[item.fields["publisher"]] == index - item.frame
        if item.ok:
            right = right and shows(item, index) and not is_spoilt(index) and not item.flags
        elif item.status != "skipped":
            right = right and is_spoilt(index) and item.status == "refused"
        yield {"ok": OK, "refused": REFUSED, "skipped": SKIPPED}[item.status] if right else WRONG, index, 0


def consumer(board, results, control, notes, auditor):
    """Check each result against the picture that its labels name, and write it down."""
    starts, run, sequence = {}, None, 0
    subscriber = ResultSubscriber(results, control, low_latency=bool(board[FAST]))
    with subscriber, open(notes, "ab", buffering=0) as file:
        subscriber.wait_for_service()
        board[READY] += 1
        while True:
            time.sleep(0.01)
            if auditor and board[STALL]:
                continue
            items, records = subscriber.poll(0.1), []
            for item in items:
                if not isinstance(item, Notice) and item.frame is not None:
                    starts.setdefault(item.fields["publisher"], 2 * item.shot + item.image - item.frame)
            for item in items:
                records += _records(item, starts)
                if isinstance(item, Notice):
                    run = None if item.kind == "missed" else run
                    continue
                if item.run == run and item.sequence != sequence + 1:
                    records.append((DISORDER, item.sequence, sequence))
                run, sequence = item.run, item.sequence
            file.write(b"".join(RECORD.pack(*record) for record in records))
            if auditor and (named := [index for kind, index, _ in records if kind <= WRONG]):
                board[SEEN] = max(named) + 1


if __name__ == "__main__":
    role, path, *addresses = sys.argv[1:]
    if role == "camera":
        camera(open_board(path), *addresses)
    else:
        consumer(open_board(path), *addresses, auditor=role == "auditor")
