"""The settings of a run. To add one, declare it in `settings.py`: its flag is made from that."""
