"""The workspace in which problems of up to three dimensions are solved side by side.

Each problem has a lane. It is standardised: z ~ N(bound, R), given z > 0. A record with fixed
shapes tells the compiler that its fields cannot overlap, so loops over lanes vectorise.
"""

from typing import Any

import numpy as np

WIDTH = 128

LANES = np.dtype(
    [
        ("bound", float, (3, WIDTH)),
        # corr[k] is that of the two coordinates other than k; in two dimensions, corr[2].
        ("corr", float, (3, WIDTH)),
        ("scale", float, (3, WIDTH)),
        ("log_prob", float, (WIDTH,)),
        ("mean", float, (3, WIDTH)),
        ("cov", float, (3, 3, WIDTH)),
        # Nonzero where Plackett's identity is not accurate enough.
        ("hard", float, (WIDTH,)),
        # The arguments and the value of the bivariate distribution function.
        ("h", float, (WIDTH,)),
        ("k", float, (WIDTH,)),
        ("rho", float, (WIDTH,)),
        ("pair_prob", float, (WIDTH,)),
        ("prob", float, (WIDTH,)),
        ("first", float, (3, WIDTH)),
        ("second", float, (3, WIDTH)),
        ("scratch", float, (9, WIDTH)),
    ]
)

#: One record of dtype LANES.
Lanes = Any
