"""Sends one scan of lab.py to the service, as a camera would: python send_shots.py rabi, or parity."""

import argparse
import time

from lab import RUNS, Lab

from mikado_client import FramePublisher, ResultSubscriber

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", choices=["rabi", "parity"])
run = parser.parse_args().run
lab, (sequence, parameter, settings) = Lab(seed=2), RUNS[run]

with FramePublisher("tcp://127.0.0.1:5555") as camera, ResultSubscriber("tcp://127.0.0.1:5556") as results:
    camera.wait_for_service(timeout=120)
    for shot, setting in enumerate(settings):
        for image, pixels in enumerate(lab.take_shot(sequence, setting)):
            camera.send(pixels, shot=shot, image=image, parameters={"scan": run, parameter: setting})
        state, final = results.wait_for(shot, image="state"), results.wait_for(shot, image="final")
        print(f"shot {shot}, {parameter} {setting:.2f}: {state.atoms} of {final.atoms} atoms in the state 1")
        time.sleep(0.03)  # the cycle time
