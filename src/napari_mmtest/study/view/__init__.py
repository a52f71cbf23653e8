"""Plain data about display: the user's choices (`View`) and the arrays to draw (`Scene`)."""
