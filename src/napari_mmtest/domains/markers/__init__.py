"""What describes domains once they are found: mean expression, marker genes and overlaps."""
