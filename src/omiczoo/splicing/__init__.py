"""From isoforms and their long reads to the exons that are spliced together."""
