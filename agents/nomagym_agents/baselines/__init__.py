"""Schedulers that are not learned. The compiled ones use `nomagym.engine`'s interface alone."""
