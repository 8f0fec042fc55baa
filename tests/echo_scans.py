"""Gradient tables and phantoms with several echo times."""

import numpy as np

from smsi_bidsapp import Acquisition
from smsi_bidsapp.core.acquisition import concatenated
from smsi_bidsapp.simulate import brain_phantom, protocol


def at_echo_times(shells_by_time):
    """For each echo time in seconds, the number of volumes by b-value."""
    # A b0 at the end of each, which is dropped, lets an echo time have none of its own.
    tables = [protocol(shells | {1: 1}) for shells in shells_by_time.values()]
    whole = concatenated(tables)
    times = np.repeat(list(shells_by_time), list(map(len, tables)))
    return Acquisition(whole.bvals, whole.bvecs, echo_times=times).subset(whole.bvals != 1)


def relaxing_phantom(table, shape):
    """A noise-free phantom, and its data with a T2 of 70 ms in tissue that is longer in fluid."""
    phantom = brain_phantom(table.without_echo_times(), shape, snr=np.inf)
    rates = (1 - 0.9 * phantom.truth["freewater"][..., None]) / 0.07
    decay = np.exp(-rates * (table.echo_times - table.echo_times.min()))
    return phantom, (phantom.data * decay).astype(np.float32)
