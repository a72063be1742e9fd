"""The colours of phases, which an exported map and indexsvc's own figures share."""

#: The RGB colours of the first six phases. They stay distinct under the common kinds of colour blindness.
PHASE_PALETTE = ((0, 114, 178), (230, 159, 0), (0, 158, 115), (204, 121, 167), (86, 180, 233), (213, 94, 0))
