"""Tests the distributions that one method gives against those of an exact method."""
