"""Protocols, signals, noise and phantoms with known truth."""

from smsi_bidsapp.simulate.brain import brain_phantom
from smsi_bidsapp.simulate.protocols import PROTOCOLS, protocol
from smsi_bidsapp.simulate.signals import add_noise, fibre_signal, isotropic_signal

__all__ = [
    "PROTOCOLS",
    "add_noise",
    "brain_phantom",
    "fibre_signal",
    "isotropic_signal",
    "protocol",
]
