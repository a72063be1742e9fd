"""The real map of a nickel superalloy among the public data (Calvat et al., Dryad 10.5061/dryad.zcrjdfnr9)."""

import numpy as np
from PIL import Image

_TILE = 20
_SIDE = 120


def superalloy(folder, rows=slice(0, 100), cols=slice(0, 200)):
    """The patterns (rows, columns, 120, 120) of a part of the map."""

    def tile(row, col):
        grey = np.asarray(Image.open(folder / f"tile_{row}_{col}.webp").convert("L"))
        return grey.reshape(_TILE, _SIDE, _TILE, _SIDE).transpose(0, 2, 1, 3)

    down, across = (range(part.start // _TILE, (part.stop - 1) // _TILE + 1) for part in (rows, cols))
    tiles = np.concatenate([np.concatenate([tile(row, col) for col in across], axis=1) for row in down])
    return tiles[rows.start % _TILE :, cols.start % _TILE :][: rows.stop - rows.start, : cols.stop - cols.start]


def with_shot_noise(patterns, scale, seed=0):
    """uint8 patterns with Gaussian noise of `scale` times the root of each grey level."""
    noise = np.random.default_rng(seed).standard_normal(patterns.shape, np.float32)
    return np.clip(np.rint(patterns + scale * np.sqrt(patterns, dtype=np.float32) * noise), 0, 255).astype(np.uint8)
