"""Speed and recall of each mode, and the memory of a server that uses it."""

import functools

from indexsvc.arrays import Array, shape_text, size_text
from indexsvc_client import connect, embed
from tools.benchmark.baseline import recalls
from tools.benchmark.common import PAPER, SQUARE, Table, Workspace, each, peak_resident, serving, timed
from tools.benchmark.workload import UNRELATED, Workload, workload

HEADINGS = "Patterns/s", "× NumPy", "Recall@1", "Recall@40"


def figures(load: Workload, case: str, ids: Array, seconds: float) -> list[str]:
    rate, checked = len(ids) / seconds, min(len(ids), len(load.truth[case]))
    found = each(recalls(ids[:checked], load.truth[case][:checked])) if checked else ["", ""]
    return [f"{rate:,.0f}", f"{rate / load.baseline:,.1f}", *found]


def run(work: Workspace) -> None:
    for shape in (SQUARE, PAPER):
        load, table = workload(work, shape), Table(shape_text(shape), *HEADINGS)
        table.row("NumPy", f"{load.baseline:.0f}", 1, "", "")
        with embed(work.dictionary(shape), "cpu") as searcher:
            searcher.expect(10**6)
            for mode, case, count in (("exact", UNRELATED, 600), *(("fast", case, None) for case in load.queries)):
                hits, seconds = timed(functools.partial(searcher.search, load.queries[case][:count], mode=mode))
                table.row(f"`{mode}`, {case}", *figures(load, case, hits.ids, seconds))

    dictionary, queries = work.dictionary(PAPER), workload(work, PAPER).queries[UNRELATED]
    plain = 4 * dictionary.description.entries * dictionary.description.pixels
    table = Table("Serving 60×80", "Peak resident memory", f"× one float32 dictionary of {size_text(plain)}")
    with serving(dictionary) as (address, server), connect(address) as client:
        for label, mode, count in (("`fast`", "fast", None), ("and then `exact` too", "exact", 128)):
            with peak_resident(server) as peak:
                client.search(queries[:count], mode=mode)
            table.row(label, size_text(peak[0]), f"{peak[0] / plain:.2f}")
