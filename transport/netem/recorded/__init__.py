"""From the fates of recorded packets to a link that would give any packets their fates."""
