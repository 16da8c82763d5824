"""The elastic code: MiDAS's two layers for messages of any size, at any timing.

Each message leaves at once, as one symbol a packet. A symbol is either u or v. Every u earns one
repair, sent just before its deadline, which combines it with all the v sent since. A symbol may be
v, and so cost nothing, only if every outage that could erase it is followed in time by as many
repairs of earlier u as it erases v. After an outage those repairs give back all v at once, and each
lost u then falls out of its own repair. This is the split of Rudow and Rashmi's variable-size
streaming codes, taken in continuous time so that no rounding to slots is paid for.

The second layer is *checks*, each a combination of all symbols that are within their deadline.
Against scattered loss it serves best alone, and is then a sliding-window code.
"""
