"""Send many frames through the real service while everything around it fails, and account for each one.

    python benchmarks/soak.py [--frames 1000000] [--rounds 8] [--seed 0] [--fast]

Each round has every fault once, in a seeded order. The second half of the rounds spares the service, so that
a leak has time to show. Then the service has to count the shots itself: see soak_labels.py. Exits with 1 if a
frame is unaccounted for, counted twice or misnamed, or if memory grows.

With --fast, the service and the consumers are in low-latency mode, and frames are cropped or not copied.
"""

import argparse
import collections
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soak_parties as parties
import zmq
from soak_labels import soak_labels
from soak_parties import BURST, FAST, GARBAGE, LIMIT, OVERSIZE, READY, SEEN, SENT, STALL

from processes import PATIENCE, Service, free_endpoint, interpreter, is_free, kill, until
from proxy import Proxy

MUST_BE_ZERO = "unaccounted", "twice", "misnamed", "out_of_order", "answers_to_nothing"
GROWTH_LIMIT_MB = 10
FILLED_AFTER = 100_000  # frames, by which every bounded store is full


class Lab:
    """A camera, a service, an auditor behind a link that gets cut, and a consumer that gets killed."""

    def __init__(self, folder, stack, burst, fast):
        self.burst = burst  # frames sent flat out while the auditor stalls
        self.folder, self.processes, self.ends = folder, {}, []
        stack.callback(lambda: [self.kill(role) for role in list(self.processes)])
        (folder / "board").write_bytes(bytes(128))
        (folder / "limits.toml").write_text(
            f"queue_mb = 16\nhistory_mb = 32\nmax_frame_mb = {parties.MAX_FRAME_MB}\n"
            f"low_latency = {str(fast).lower()}\n",
            "utf-8",
        )
        self.board, self.files = parties.open_board(folder / "board"), (folder / "a.npz", folder / "b.npz")
        stack.callback(parties.close_board, self.board)
        self.board[FAST], self.pair = fast, parties.WIDE_PAIR if fast else parties.NARROW_PAIR
        for calibration, file in zip(self.pair, self.files, strict=True):
            calibration.save(file)
        camera = free_endpoint()
        self.frame_link = stack.enter_context(Proxy(camera))
        flags = "--config", folder / "limits.toml", "-c", f"a={self.files[0]}", "-c", f"b={self.files[1]}"
        self.service = stack.enter_context(Service(None, *flags, frames=self.frame_link.endpoint))
        self.result_link = stack.enter_context(Proxy(self.service.results))
        self.control = self.service.controller()
        deaf = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))  # never reads
        deaf.linger = 0
        deaf.subscribe(b"")
        deaf.connect(self.service.results)
        self.arguments = {
            "camera": [camera],
            "auditor": [self.result_link.endpoint, self.service.control, folder / "auditor"],
            "victim": [self.service.results, self.service.control, folder / "victim"],
        }
        self.start("auditor")
        self.start("victim")
        self.wait(lambda: self.board[READY] == 2)
        self.start("camera")

    def start(self, role):
        command = [sys.executable, parties.__file__, role, self.folder / "board", *self.arguments[role]]
        self.processes[role] = subprocess.Popen(command)

    def kill(self, role):
        kill(self.processes.pop(role))

    def wait(self, condition):
        """Until it holds, as long as every party lives."""

        def holds():
            everyone = {"service": self.service.process, **self.processes}
            ended = {role: p.returncode for role, p in everyone.items() if p.poll() is not None}
            assert not ended, f"ended: {ended}\n{self.service.log[-3000:]}"
            return condition()

        until(holds, PATIENCE)

    def flow(self, index):
        """Let the camera run until the auditor has the answer to frame `index`, or a later one."""
        board = self.board

        def past(frame):
            # Never a halt: a frame that is lost shows only through the next one.
            board[LIMIT] = max(board[LIMIT], min(index, board[SENT] + 2000), board[SENT] + 10)
            return board[SEEN] > frame

        while (seen := board[SEEN]) <= index:
            self.wait(lambda: past(seen))

    def memory_mb(self):
        processes = {"service": self.service.process, **self.processes}
        return {role: interpreter(p).memory_info().rss / 2**20 for role, p in processes.items()}

    def kill_service(self):
        self.service.kill()
        self.service.start()

    def kill_camera(self):
        self.kill("camera")
        self.ends.append(self.board[SENT])
        until(lambda: is_free(self.arguments["camera"][0]))  # Wine frees a port a moment after its process
        self.start("camera")

    def kill_consumer(self):
        ready = self.board[READY]
        self.kill("victim")
        self.start("victim")
        self.wait(lambda: self.board[READY] > ready)

    def cut(self, link, silently):
        if silently:  # the service trusts a camera's pings once they have been answered for a while
            time.sleep(4)
        self.board[LIMIT] = self.board[SENT] + 1000
        link.cut(silently)
        time.sleep(0.5)
        link.heal()

    def stall_auditor(self):
        self.board[STALL] = 1
        self.board[BURST] = self.board[LIMIT] = self.board[SENT] + self.burst
        self.wait(lambda: self.board[SENT] >= self.board[BURST])
        self.board[STALL] = 0

    def flood(self):
        self.board[BURST] = self.board[LIMIT] = self.board[SENT] + self.burst // 3
        self.flow(self.board[BURST])

    def send_oversized(self):
        self.board[OVERSIZE] += 1
        self.flow(self.board[SENT] + 1)

    def swap_calibration(self):
        self.control.switch("b" if self.control.describe()["name"] == "a" else "a", force=self.is_cropped)

    def load_calibration(self):
        other = self.files[self.control.describe()["identity"] == self.pair[0].identity]
        self.control.load(other, force=self.is_cropped)

    @property
    def is_cropped(self):
        """Then a calibration for another part of the sensor cannot be tried on the recent frames."""
        return bool(self.board[FAST])

    def faults(self):
        plain = "kill_service kill_camera kill_consumer stall_auditor flood send_oversized"
        return {
            name: getattr(self, name) for name in f"{plain} swap_calibration load_calibration".split()
        } | {
            "cut_frames": lambda: self.cut(self.frame_link, False),
            "cut_results": lambda: self.cut(self.result_link, False),
            "silence_frames": lambda: self.cut(self.frame_link, True),
            "silence_results": lambda: self.cut(self.result_link, True),
        }


def read_notes(path):
    data = path.read_bytes()
    return np.frombuffer(data, "<i8", len(data) // parties.RECORD.size * 3).reshape(-1, 3)


def reconcile(audit, victim, sent, garbage, ends):
    """`ends` holds, for each camera that was killed, the index after its last frame."""
    kinds, index = audit[:, 0], audit[:, 1]
    named = (kinds <= parties.WRONG) & (index >= 0)
    times = np.bincount(index[named], minlength=sent)
    lost = 0
    for _, start, stop in audit[kinds == parties.LOST]:
        times[start:stop] += 1
        lost += stop - start
    # A killed camera's last frames have no later number to betray them: the restart is their report.
    died_with_camera = 0
    for row in np.flatnonzero(kinds == parties.RESTART):
        after = index[:row][named[:row]].max() + 1
        end = min(end for end in ends if end >= after)
        times[after:end] += 1
        died_with_camera += end - after
    both, victim_named = np.concatenate([kinds, victim[:, 0]]), victim[victim[:, 0] < parties.WRONG, 1]
    figures = {
        "sent": sent,
        "ok": (kinds == parties.OK).sum(),
        "refused": (kinds == parties.REFUSED).sum(),
        "skipped": (kinds == parties.SKIPPED).sum(),
        "reported_lost": lost,
        "lost_with_a_killed_camera": died_with_camera,
        "bad_messages_sent": garbage,
        "bad_messages_refused": (kinds == parties.UNNAMED).sum(),
        "results_missed": index[kinds == parties.MISSED].sum(),
        "checked_by_second_consumer": len(victim_named),
        "unaccounted": (times[:sent] == 0).sum(),
        "twice": (times > 1).sum() + len(victim_named) - len(np.unique(victim_named)),
        "misnamed": (both == parties.WRONG).sum(),
        "out_of_order": (both == parties.DISORDER).sum(),
        "answers_to_nothing": times[sent:].sum() + max(0, (kinds == parties.UNNAMED).sum() - garbage),
    }
    return {key: int(value) for key, value in figures.items()}


def soak(frames, rounds, seed, fast=False):
    rng, started = random.Random(seed), time.monotonic()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        lab = Lab(folder, stack, min(15_000, frames // 3), fast)
        board, faults, memory = lab.board, lab.faults(), []
        plan = [name for _ in range(rounds) for name in rng.sample(sorted(faults), len(faults))]
        plan = [
            name
            for n, name in enumerate(plan)
            if name != "kill_service" or n < max(len(faults), len(plan) / 2)
        ]
        born = 0
        for number, name in enumerate(plan, 1):
            lab.flow(max(board[SENT], frames * number // (len(plan) + 1)))
            print(f"{board[SENT]:>9,}  {name}", file=sys.stderr, flush=True)
            board[LIMIT] = board[SENT] + 500
            faults[name]()
            if name == "kill_service":
                born, memory = board[SENT], []
            elif board[SENT] - born > FILLED_AFTER:
                memory.append(lab.memory_mb())
        lab.flow(max(board[SENT], frames))
        board[LIMIT] = 0
        time.sleep(0.2)
        lab.wait(lambda: board[SEEN] == board[SENT])
        notes = read_notes(folder / "auditor"), read_notes(folder / "victim")
        figures = reconcile(*notes, board[SENT], board[GARBAGE], lab.ends)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        figures["counted"] = soak_labels(Path(folder), rounds, rng, fast)
    figures["misnamed"] += figures["counted"].pop("misnamed")
    figures |= {"faults": dict(collections.Counter(plan)), "seconds": round(time.monotonic() - started)}
    if len(memory) >= 6:
        third = len(memory) // 3
        figures["memory_mb"] = {
            role: [
                round(float(np.median([m[role] for m in part])), 1)
                for part in (memory[:third], memory[-third:])
            ]
            for role in ("service", "auditor")
        }
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fast", action="store_true")
    arguments = parser.parse_args()
    figures = soak(arguments.frames, arguments.rounds, arguments.seed, arguments.fast)
    print(json.dumps(figures, indent=2))
    grown = any(last - first > GROWTH_LIMIT_MB for first, last in figures.get("memory_mb", {}).values())
    return int(grown or any(figures[key] for key in MUST_BE_ZERO))


if __name__ == "__main__":
    sys.exit(main())
