"""Loci, reads, isoforms, sequences and motifs.

Coordinates count from zero and exclude the end, as in BED.
"""
