"""What hits the cells: energy spectra, and the sources that draw from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Moyal:
    """The energy lost by a charged particle on its way through, cut to a range."""

    mode_kev: float
    scale_kev: float
    low_kev: float
    high_kev: float

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` energies in keV."""
        kept = np.empty(0)
        while len(kept) < count:
            # Minus the logarithm of a chi-square with one degree of freedom is Moyal.
            energy = self.mode_kev - self.scale_kev * np.log(rng.chisquare(1, count - len(kept)))
            kept = np.append(kept, energy[(energy >= self.low_kev) & (energy <= self.high_kev)])
        return kept


@dataclass(frozen=True)
class Lines:
    """Sharp lines. The weights add up to one."""

    energies_kev: tuple[float, ...]
    weights: tuple[float, ...]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` energies in keV."""
        return rng.choice(np.array(self.energies_kev), count, p=self.weights)


@dataclass(frozen=True)
class Compton:
    """The recoil of an electron struck by a gamma ray, taken as flat up to the Compton edge."""

    photons: Lines

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` energies in keV."""
        electron_mass_kev = 511.0
        photon_kev = self.photons.draw(rng, count)
        edge_kev = 2 * photon_kev**2 / (electron_mass_kev + 2 * photon_kev)
        return edge_kev * (1 - rng.random(count))


@dataclass(frozen=True)
class ParticleSource:
    """A Poisson process. Each particle hits all of `cells` at once, with an energy for each."""

    kind: str
    rate_hz: float
    spectrum: Moyal | Lines | Compton
    cells: tuple[str, ...]


MUONS = Moyal(mode_kev=62.0, scale_kev=9.0, low_kev=10.0, high_kev=400.0)
CO57_ELECTRONS = Lines((1.3, 2.0, 5.6, 7.3, 13.6), (0.10, 0.15, 0.25, 0.40, 0.10))
NEUTRON_CAPTURES = Lines((764.0,), (1.0,))
CO57_ABSORBED_GAMMAS = Lines((14.4,), (1.0,))
CO57_SCATTERED_GAMMAS = Compton(Lines((122.0, 136.0), (0.89, 0.11)))
