"""Keeping the passwords in URLs out of what is stored or shown."""

import re


def without_password(text: str) -> str:
    return re.sub(r"(://[^:/@\s]*):[^/\s]*@", r"\1:***@", text)
