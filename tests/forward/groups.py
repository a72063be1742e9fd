import gemmi


def point_groups():
    """One space-group symbol for every point group in every setting."""
    firsts = {}
    for group in gemmi.spacegroup_table():
        firsts.setdefault(frozenset(str(op.rot) for op in group.operations().sym_ops), group.xhm())
    return list(firsts.values())
