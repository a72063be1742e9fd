"""What a study of searches found."""

from dataclasses import dataclass
from typing import Any

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc_client.result.result import IndexResult

FORMAT = "indexsvc comparison"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `compare_searches`.

    Attributes:
        trials: The figures of each setting, as plain values, such as "mode", "patterns_per_second", "recall_at_1" and
            "recall_at_k". Exact search is first. docs/formats.md lists them all.
        exact: The sample, indexed by exact search.
        other_answer: bool (trials, points): where each gives another phase or orientation than exact search.
        other_class: bool (trials, points): where each gives another class.
    """

    trials: tuple[dict[str, Any], ...]
    exact: IndexResult
    other_answer: Array
    other_class: Array

    def quickest(self, recall: float) -> dict[str, Any]:
        """The quickest setting that is good enough. Exact search always is.

        Args:
            recall: The recall@1 and recall@k that it must both reach, from 0 to 1.

        Returns:
            One of `trials`.

        Raises:
            InputError: The recall is outside 0 to 1.
        """
        if not 0 <= recall <= 1:
            raise InputError(f"A recall is from 0 to 1, not {recall}.")
        good = (trial for trial in self.trials if min(trial["recall_at_1"], trial["recall_at_k"]) >= recall)
        return max(good, key=lambda trial: trial["patterns_per_second"])

    def summary(self, recall: float) -> dict[str, Any]:
        """The study as it is saved.

        Args:
            recall: The recall that is enough; see `quickest`.

        Returns:
            Plain values that are ready for JSON.
        """
        record = self.exact.run_record
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "scan": record.scan.name,
            "dictionary": record.dictionary.plain,
            "points": len(self.exact),
            "indexed": int(self.exact.indexed.sum()),
            "trials": list(self.trials),
            "wanted_recall": recall,
            "quickest": self.quickest(recall)["flags"],
            "warnings": list(self.exact.warnings),
        }
