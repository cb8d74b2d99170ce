"""The picture application: indexing a folder, searching it, its copies and its page.

It is built on the hashing library, which never imports it.
"""
