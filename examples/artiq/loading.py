"""An ARTIQ experiment that waits for each image's atoms. UNTESTED with ARTIQ.

The camera's frames need the labels that this asks for: shots counted from 0, one image each. Either the
driver sends them, or the service counts (--images-per-shot 1) after `mikado resync --shot 0`.
"""

from artiq.experiment import EnvExperiment, NumberValue, StringValue, TBool, TList, delay, kernel, ms, rpc


class Loading(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("camera_trigger")  # a TTL output
        self.setattr_device("mikado")
        # A float, since ARTIQ 7 and 8 ask for whole numbers differently: ndecimals=0 and precision=0.
        self.setattr_argument("shots", NumberValue(100, step=1, min=1))
        # A new hologram's list of traps, on the controller's computer. Empty keeps the one in use.
        self.setattr_argument("layout", StringValue(""))

    def run(self):
        self.mikado.begin()
        if self.layout:  # load its hologram here, too
            self.set_dataset("sites", self.mikado.set_layout(self.layout), broadcast=True)
        self.set_dataset("atoms", [], broadcast=True)
        self.take_shots(round(self.shots))

    @kernel
    def take_shots(self, shots):
        self.core.reset()
        for shot in range(shots):
            self.core.break_realtime()
            delay(100 * ms)  # load the tweezers here
            self.camera_trigger.pulse(20 * ms)
            atoms = 0
            for filled in self.occupied(shot):  # a rearrangement would be planned from these
                if filled:
                    atoms += 1
            self.note(atoms)

    def occupied(self, shot) -> TList(TBool):
        """A kernel needs the type of an answer, which a controller's proxy cannot state."""
        return self.mikado.occupied(shot, 0, timeout=2.0)  # with several cameras, add camera="side"

    @rpc(flags={"async"})
    def note(self, atoms):
        self.append_to_dataset("atoms", atoms)
