"""Schedulers that send NB-IoT's grants."""
