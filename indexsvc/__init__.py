"""The server side of indexsvc, and what both sides share.

Imports run one way: server → search → dictionary → forward → crystal.
"""

__version__ = "0.1.0"
