"""The release of rxn, which stored files record."""

VERSION = "0.2.0"
