"""From a file's bytes to plain lines: encoding, line ends, typography and comments."""

import codecs
import re

from jaxlgs.core.errors import Refusal

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PLAIN_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‒‐‑﹣－", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | dict.fromkeys("“”", '"')
    | dict(zip("０１２３４５６７８９．＋（）［］", "0123456789.+()[]", strict=True))
)
# A marker must follow a gap, so that "50%" and a spreadsheet's "#N/A" reach the parser and fail.
_COMMENT = re.compile(
    r"(?<![^\s\];,])(?:#(?!N/A|DIV/0|REF!|VALUE!|NAME\?|NUM!|NULL!|WERT!|NV\b|##+(?:[,;\t]|\s+[-0-9]))"
    r"|%(?![0-9]+ =)|//|\\\\|```[a-z]*$).*"
)


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    is_guessed = False
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    head = data[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise Refusal("the text is cut short or not valid", "save it again as UTF-8") from None
        # Digits are the same in every legacy code page, and any other byte among them is refused.
        text, is_guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise Refusal("this is a binary file of an unknown kind", "export it as CSV, text or .npy")
    return text, is_guessed


def split_lines(text: str) -> list[str]:
    return re.split(r"\r\r?\n|[\r\n\x85\u2028]", text)


def clean_lines(lines: list[str]) -> list[str]:
    """The lines without comments, still numbered as in the file."""
    cleaned, in_block = [], False
    for line in lines:
        if in_block or "/*" in line:
            line, in_block = _without_block_comments(line, in_block)
        cleaned.append(_COMMENT.sub("", line).rstrip(" "))
    if in_block:
        raise Refusal("a comment opened with /* is never closed", "add */")
    return cleaned


def _without_block_comments(line: str, in_block: bool) -> tuple[str, bool]:
    kept = []
    for piece in re.split(r"(/\*|\*/)", line if in_block else _COMMENT.sub("", line)):
        if piece == ("*/" if in_block else "/*"):
            in_block = not in_block
        elif not in_block:
            kept.append(piece)
    return " ".join(kept), in_block
