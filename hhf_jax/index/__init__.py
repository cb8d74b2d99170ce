"""Codes under ids: the index, its files, its search and its exports."""
