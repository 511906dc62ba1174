"""Streams and shorthands for the monitor's tests."""

import numpy as np

import streamssm as ssm


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def alarms(y, time=None, **options):
    """The rows at which a new monitor opens an incident."""
    return np.flatnonzero(ssm.Monitor(**options).run(y, time=time).alarm).tolist()


def ends(events):
    """The status and step of each event that opens or closes an incident."""
    return [(event.status, event.step) for event in events if event.status != "updated"]
