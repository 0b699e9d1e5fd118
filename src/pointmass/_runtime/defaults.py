"""Defaults that can be told, by `is`, from the same value given on purpose."""


class DefaultInteger(int):
    pass


class DefaultText(str):
    pass
