"""Bragg scatter tomography, after Webber and Miller."""

from scanners.bragg.aimed import AimedMonteCarlo
from scanners.bragg.blind import VenetianBlind
from scanners.bragg.edges import edge_f1
from scanners.bragg.ftv import FTV
from scanners.bragg.model import BraggModel
from scanners.bragg.objects import found_objects
from scanners.bragg.outlines import Outlines
from scanners.bragg.segments import Segments
from scanners.bragg.two_dbsr import TwoDBSR

__all__ = [
    "FTV",
    "AimedMonteCarlo",
    "BraggModel",
    "Outlines",
    "Segments",
    "TwoDBSR",
    "VenetianBlind",
    "edge_f1",
    "found_objects",
]
