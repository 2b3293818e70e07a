"""The steps of a calibration of whole shots, in order."""

from mikado.fitting.arguments import Told
from mikado.fitting.one_kind import Fitted
from mikado.fitting.progress import Progress
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.joining import joined
from mikado.fitting.shot.single import fit_single_image
from mikado.fitting.shot.sorting import Sorter


def fit_shots(shots: Shots, told: Told, progress: Progress | None) -> Fitted:
    like = told.like
    refits_a_shot = bool(shots.images and like and like.images_differ)
    if len(shots.images) < 2 and not refits_a_shot:
        return fit_single_image(shots, told, progress)
    sorter = Sorter(shots, told, progress)
    sorter.sort_images()
    sorter.share_sites()
    fitted = joined(sorter.kinds, sorter.sites, sorter.failures, shots, like)
    if progress:
        progress("Done", 1.0)
    return fitted
