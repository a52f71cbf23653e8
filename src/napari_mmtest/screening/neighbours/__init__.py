"""Which spots are near which: distances, spatial blocks, and the weights of neighbourhoods."""
