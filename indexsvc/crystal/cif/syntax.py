"""Mending CIF text that breaks the syntax, as files that were edited by hand or by a spreadsheet do.

Every line stays in its place, so that the parser's errors still name the right one.
"""

import re

#: The starts of the tags that are read. A fault in any other item does no harm.
_NEEDED = ("_cell_", "_atom_site_", "_symmetry_", "_space_group", "_chemical_", "_pd_phase_name", "_exptl_crystal_dens")
#: A value that the parser takes as it is: one word, or quoted text. A comment may follow.
_WELL_FORMED = re.compile(r"""(?:'(?:[^']|'(?=\S))*'|"(?:[^"]|"(?=\S))*"|(?!['"$])[!-~]+)(?:\s+#.*)?""")
#: A symmetry operation that has spaces and no quotes, perhaps after its number.
_BARE_OPERATION = re.compile(
    r"(?im)^(?=.{,80}$)(?=.*, )([ \t]*(?:-?\d+[ \t]+(?=[-+]?[\dxyz]))?)((?:[-+\d/.xyz \t]+,){2}[-+\d/.xyz \t]+)$"
)


def with_whole_operations(text: str) -> str:
    """The text with each bare "x, y, z" as one word. The parser would take it for three."""
    return _BARE_OPERATION.sub(lambda line: line[1] + "".join(line[2].split()), text)


def mended(text: str) -> str:
    """The text with only the items that are read, and with quotes and a block's name where they are missing."""
    lines = text.split("\n")
    kept = [""] * len(lines)
    item: list[int] = []  # the lines of the tag or the loop that is being read
    in_loop_header = in_text_field = False

    def end_item() -> None:
        if item:
            for number, line in zip(item, _mended_item([lines[number] for number in item]), strict=False):
                kept[number] = line
        item.clear()

    for number, line in enumerate(lines):
        words = line.strip()
        if line.startswith(";") or in_text_field:
            in_text_field ^= line.startswith(";")
        elif not words or words.startswith("#"):
            continue
        elif words.lower().startswith("data_"):
            end_item()
            kept[number] = "data_" + (re.sub("[^!-~]+", "_", words[5:].strip()) or "crystal")
            continue
        elif words.lower().startswith("loop_") or (words.startswith("_") and not in_loop_header):
            end_item()
        in_loop_header = not in_text_field and (
            words.lower().startswith("loop_") or (in_loop_header and words.startswith("_"))
        )
        item.append(number)
    end_item()

    first = next((number for number, line in enumerate(kept) if line), 0)
    if not kept[first].startswith("data_"):
        kept[first] = f"data_crystal {kept[first]}"
    return "\n".join(kept)


def _mended_item(lines: list[str]) -> list[str]:
    """The lines to keep of a loop, or of a tag with its value."""
    words = " ".join(lines).lower().split()
    is_loop = words[0] == "loop_"
    if not any(word.startswith(_NEEDED) for word in words[is_loop : is_loop + 1]):
        return []
    tag, *rest = lines[0].split(maxsplit=1)
    if is_loop or (not rest and len(lines) > 1 and lines[1].startswith(";")):
        return lines
    value = rest[0].strip() if rest else lines[1].strip() if len(lines) > 1 else "?"
    if _WELL_FORMED.fullmatch(value) or " _" in value:  # The line may hold several tags.
        return [f"{tag} {value}"]
    bare = value.partition(" #")[0].strip("'\"‘’“” \t").replace("'", "′")
    return [f"{tag} '{bare}'"]
