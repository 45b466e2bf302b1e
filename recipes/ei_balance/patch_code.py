"""How the classifier's one small circuit sees a 28×28 image: a patch at a time, then pooled."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

IMAGE_SIDE = 28
SIDE, STRIDE = 10, 3  # pixels
GRID = (IMAGE_SIDE - SIDE) // STRIDE + 1
PLACES = GRID**2
POOL = 3  # places
TOP_RATE = 4000.0  # Hz, which all of a patch's pixels together approach
HALF_INK = 800.0  # the sum of pixels that gives half of that, so that a speck stays faint
SHOWN = 8  # patches of a training image


def cut(images: Tensor) -> Tensor:
    """Pixels [n, 784] as patches [n, places, 100], row by row."""
    squares = images.unflatten(1, (IMAGE_SIDE, IMAGE_SIDE))
    return squares.unfold(1, SIDE, STRIDE).unfold(2, SIDE, STRIDE).reshape(-1, PLACES, SIDE**2)


def draw(images: Tensor) -> Tensor:
    """`SHOWN` patches of each image, from random places and shuffled: [n · SHOWN, 100]."""
    image = torch.randperm(SHOWN * len(images)) % len(images)
    return cut(images)[image, torch.randint(PLACES, image.shape)]


def rates(patches: Tensor) -> Tensor:
    """In Hz, for `patches` [n, 100] of pixels from 0 to 255."""
    return patches * (TOP_RATE / (patches.sum(1, keepdim=True) + HALF_INK))


def pool(counts: Tensor) -> Tensor:
    """Each neuron's `counts` [n, places, neurons], summed over every 3×3 block of places."""
    maps = counts.transpose(1, 2).unflatten(2, (GRID, GRID))
    return avg_pool2d(maps, POOL, stride=1, divisor_override=1).flatten(1)
