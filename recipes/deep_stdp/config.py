"""The flags of the recipe."""

from dataclasses import dataclass
from typing import Literal

from spiketorch import experiment as ex


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    readouts: tuple[Literal["svm", "linear", "spiking"], ...] = ("svm",)
    """What classifies the spike times. The first gives the accuracy."""
    controls: tuple[Literal["untrained", "shuffled"], ...] = ("untrained",)
    """Also fit the readouts on the starting filters (untrained), or on the learned ones with their
    weights in a random order (shuffled). Give the flag with no value to skip both."""
    maps: tuple[int, int] = (100, 200)
    """The number of maps in each of the two layers."""
    thresholds: tuple[float, float] = (16.0, 5.0)
    """The two layers' thresholds while they learn."""
    final_threshold: float = 6.5
    """The second layer's threshold after learning."""
    steps: int = 15
    """The steps of the rank code while the layers learn."""
    rates: tuple[float, float] = (0.004, 1.0)
    """Each layer's first and last rate of potentiation. It grows geometrically between them."""
    batch_size: int = 32
    """The number of images that are shown before the weights change."""
    components: int = 200
    """The principal components that the SVM gets."""
    svm_c: float = 2.4
    """The SVM's C, its penalty for violating the margin."""
    epochs: int = 14
    """The spiking readout's passes over the training images."""
    readout_threshold: float = 0.039
    """The spiking readout's threshold, divided by its number of inputs."""
    gap: float = 0.08
    """How much sooner the spiking readout's right class should fire, as a share of the duration."""
    readout_rate: float = 0.2
    """The spiking readout's rate of potentiation in the first epoch."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("maps", "thresholds", "final_threshold", "steps", "rates")
        self.require_positive("batch_size", "components", "svm_c", "epochs")
        self.require_positive("readout_threshold", "gap", "readout_rate")
        if self.gap > 1:
            raise ValueError(
                f"--gap is a share of the duration, so it must be at most 1; got {self.gap}"
            )
        if not self.readouts or len(set(self.readouts)) < len(self.readouts):
            raise ValueError("--readouts takes one or more of svm, linear and spiking, each once")
