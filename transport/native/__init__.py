"""The transport's C extension: the part of the packet path that decides nothing."""

from midaslink.fec.kernel.twins import Twins

compiled = Twins("midaslink.transport.native._native")
